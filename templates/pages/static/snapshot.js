// Atoms and bonds on a plain canvas, which also works where WebGL does not.
const PALETTE = ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#bbbbbb", "#ffffff"];
const MOLECULES = ["P4", "larger cluster", "cluster of 4", "cluster of 3", "pair", "lone atom"];
const views = new WeakMap();

const add = (a, b, times = 1) => a.map((x, i) => x + times * b[i]);
const dot = (a, b) => a.reduce((sum, x, i) => sum + x * b[i], 0);
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);

// Towards white, which makes what is far away recede.
function faded(colour, share) {
  const channels = [1, 3, 5].map((i) => parseInt(colour.slice(i, i + 2), 16));
  return `rgb(${channels.map((x) => Math.round(x + share * (255 - x)))})`;
}

// A value keeps its colour from one frame, and one rung, to the next.
function colourOf(frame, by, value) {
  const place = { coordination: value + 5, molecule: MOLECULES.indexOf(value) }[by];
  return PALETTE[(place ?? [...new Set(frame.symbols)].sort().indexOf(value)) % PALETTE.length];
}

function paint(target) {
  const { frame, yaw, pitch } = views.get(target);
  const [zoom, slice] = ["zoom", "slice"].map((name) => Number(target.querySelector(`[name=${name}]`).value));
  const bonds = target.querySelector("[name=bonds]").checked;
  const canvas = target.querySelector("canvas");
  const by = target.querySelector("select").value;
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);

  const cornerAt = (bits) => frame.cell_A.reduce((sum, edge, i) => add(sum, edge, (bits >> i) & 1), [0, 0, 0]);
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map(cornerAt);
  const middle = corners[7].map((x) => x / 2);
  const reach = Math.max(...[...corners, ...frame.positions_A].map((p) => Math.hypot(...add(p, middle, -1))));
  const scale = zoom * Math.min(width, height) / (2.05 * reach);
  const project = (point) => {
    const [x, y, z] = add(point, middle, -1);
    const depth = x * Math.sin(yaw) + y * Math.cos(yaw);
    return [
      width / 2 + scale * (x * Math.cos(yaw) - y * Math.sin(yaw)),
      height / 2 - scale * (z * Math.cos(pitch) + depth * Math.sin(pitch)),
      depth * Math.cos(pitch) - z * Math.sin(pitch),
    ];
  };
  const stroke = (from, to, colour, thickness) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness });
    pen.beginPath();
    pen.moveTo(from[0], from[1]);
    pen.lineTo(to[0], to[1]);
    pen.stroke();
  };
  corners.forEach((corner, i) => [1, 2, 4].filter((bit) => !(i & bit))
    .forEach((bit) => stroke(project(corner), project(corners[i | bit]), "#aab3bf", 1)));

  // Without bonds, spheres fill most of the space, so that those in front hide those behind.
  const [a, b, c] = frame.cell_A;
  const normal = cross(c, a);
  const volume = Math.abs(dot(normal, b));
  const spacing = Math.min(0.75 * frame.bond_A, Math.cbrt(volume / frame.symbols.length));
  const radius = scale * (bonds ? 0.17 * frame.bond_A : 0.42 * spacing);
  const halves = frame.positions_A.map(() => []);
  if (bonds) frame.bond_atoms.forEach((atom, i) => halves[atom].push(project(add(frame.positions_A[atom], frame.bond_vectors_A[i], 0.5))));
  const places = frame.positions_A.map(project);
  // The slice is the given share of the atoms, those nearest to the middle plane of the cell.
  const offsets = frame.positions_A.map((point) => Math.abs(dot(normal, add(point, middle, -1))));
  const shown = places.map((_, i) => i).sort((i, j) => offsets[i] - offsets[j]).slice(0, Math.ceil(slice * places.length));
  shown.sort((i, j) => places[j][2] - places[i][2]);
  const [far, near] = [places[shown[0]][2], places[shown.at(-1)][2]];
  Object.assign(pen, { font: `600 ${(bonds ? 1.3 : 0.8) * radius}px system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" });
  for (const atom of shown) {
    const [x, y, depth] = places[atom];
    const haze = 0.55 * (depth - near) / Math.max(far - near, 3 * frame.bond_A);
    halves[atom].forEach((end) => stroke(places[atom], end, faded("#566070", haze), Math.max(1, 0.3 * radius)));
    Object.assign(pen, { fillStyle: faded(colourOf(frame, by, frame[by][atom]), haze), strokeStyle: faded("#1c2430", haze), lineWidth: 0.8 });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
    pen.fillStyle = faded("#111111", haze);
    pen.fillText(frame.coordination[atom], x, y + 0.08 * radius);
  }

  const values = [...new Set(frame[by])].sort((a, b) => (a < b ? -1 : 1));
  target.querySelector(".key").replaceChildren(...values.map((value) => {
    const [entry, swatch] = ["span", "i"].map((tag) => document.createElement(tag));
    const count = frame[by].filter((x) => x === value).length;
    swatch.style.background = colourOf(frame, by, value);
    entry.append(swatch, `${value}${by === "coordination" ? "-fold" : ""}: ${count} atom${count > 1 ? "s" : ""}`);
    return entry;
  }), shown.length < places.length ? Object.assign(document.createElement("span"), { textContent: `The slice shows ${shown.length} of these.` }) : "");
}

function listen(target) {
  const canvas = target.querySelector("canvas");
  const turn = (right, down) => {
    const view = views.get(target);
    view.yaw += right / 100;
    view.pitch += down / 100;
    paint(target);
  };
  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => event.buttons && turn(event.movementX, event.movementY);
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-10, 0], ArrowRight: [10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] }[event.key];
    if (!step) return;
    event.preventDefault();
    turn(...step);
  };
  target.oninput = () => paint(target);
  new ResizeObserver(() => paint(target)).observe(canvas);
}

export function draw(target, frame) {
  const first = !views.has(target);
  views.set(target, { yaw: 0.45, pitch: 0.3, ...views.get(target), frame });
  if (first) listen(target);
  paint(target);
}
