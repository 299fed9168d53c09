// Atoms and bonds on a plain canvas, which also works where WebGL does not.
const PALETTE = ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#bbbbbb", "#ffffff"];
const MOLECULES = ["P4", "larger cluster", "cluster of 4", "cluster of 3", "pair", "lone atom"];
const views = new WeakMap();

const add = (a, b, times = 1) => a.map((x, i) => x + times * b[i]);

// A value keeps its colour from one frame, and one rung, to the next.
function colourOf(frame, by, value) {
  const place = { coordination: value + 5, molecule: MOLECULES.indexOf(value) }[by];
  return PALETTE[(place ?? [...new Set(frame.symbols)].sort().indexOf(value)) % PALETTE.length];
}

function paint(target) {
  const { frame, yaw, pitch, zoom } = views.get(target);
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

  const radius = 0.17 * frame.bond_A * scale;
  const halves = frame.positions_A.map(() => []);
  frame.bond_atoms.forEach((atom, i) => halves[atom].push(project(add(frame.positions_A[atom], frame.bond_vectors_A[i], 0.5))));
  const places = frame.positions_A.map(project);
  Object.assign(pen, { font: `600 ${1.3 * radius}px system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" });
  for (const atom of places.map((_, i) => i).sort((a, b) => places[b][2] - places[a][2])) {
    const [x, y] = places[atom];
    halves[atom].forEach((end) => stroke(places[atom], end, "#6b7482", Math.max(1, 0.3 * radius)));
    Object.assign(pen, { fillStyle: colourOf(frame, by, frame[by][atom]), strokeStyle: "#1c2430", lineWidth: 0.8 });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
    pen.fillStyle = "#111";
    pen.fillText(frame.coordination[atom], x, y + 0.08 * radius);
  }

  const values = [...new Set(frame[by])].sort((a, b) => (a < b ? -1 : 1));
  target.querySelector(".key").replaceChildren(...values.map((value) => {
    const [entry, dot] = ["span", "i"].map((tag) => document.createElement(tag));
    const count = frame[by].filter((x) => x === value).length;
    dot.style.background = colourOf(frame, by, value);
    entry.append(dot, `${value}${by === "coordination" ? "-fold" : ""}: ${count} atom${count > 1 ? "s" : ""}`);
    return entry;
  }));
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
  target.querySelector("input").oninput = (event) => {
    views.get(target).zoom = Number(event.target.value);
    paint(target);
  };
  target.querySelector("select").onchange = () => paint(target);
  new ResizeObserver(() => paint(target)).observe(canvas);
}

export function draw(target, frame) {
  const first = !views.has(target);
  views.set(target, { yaw: 0.45, pitch: 0.3, zoom: 1, ...views.get(target), frame });
  if (first) listen(target);
  paint(target);
}
