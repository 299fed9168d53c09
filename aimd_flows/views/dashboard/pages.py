"""The overview and a campaign's page. docs/dashboard.md lists the keys of their JSON."""

from collections.abc import Mapping
from functools import partial

from aimd_flows.store.documents import Store
from aimd_flows.store.progress import standings
from aimd_flows.views import studies
from aimd_flows.views.sections import OwnPages, Route, Section, stored_campaign
from aimd_flows.views.standing import campaign_summary


def routes(own: OwnPages) -> dict[str, Route]:
    return {
        "/overview": Route("pages/overview", partial(overview, own)),
        "/campaign/<campaign_id>": Route("pages/campaign", partial(campaign, own), ("page",)),
        **own.routes(),
    }


def overview(own: OwnPages, store: Store, _: Mapping[str, str]) -> Section:
    every = standings(store)
    theirs, results = own.overview(store, every), studies.overview_section(store, every)
    campaigns = [
        campaign_summary(store, standing)
        | more
        | {"results": results.content.get(standing.campaign["_id"], [])}
        for standing, more in zip(every, theirs.content["campaigns"], strict=True)
    ]
    return Section({"campaigns": campaigns}, tables=theirs.tables | results.tables)


def campaign(
    own: OwnPages, store: Store, arguments: Mapping[str, str], campaign_id: str
) -> Section:
    standing, theirs = own.campaign(store, stored_campaign(store, campaign_id), arguments)
    return studies.whole_campaign(store, standing, theirs)
