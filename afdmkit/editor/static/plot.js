// One panel on a canvas: an image, lines and dots, with axes and a legend.

const COLOURS = ["#2563eb", "#f97316", "#16a34a", "#db2777", "#7c3aed", "#0891b2", "#a16207", "#475569"];
const [INK, SOFT, GRID] = ["#1e293b", "#64748b", "#e8ecf3"];
const FONT = `11px ${getComputedStyle(document.documentElement).fontFamily}`;
// From night blue to pale, with steadily rising lightness. Orange dots show on all of it.
const RAMP = [[10, 16, 40], [22, 42, 100], [28, 88, 160], [40, 150, 190], [140, 215, 205], [250, 252, 225]];
const SHADES = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 256) * (RAMP.length - 1);
  const [low, high] = RAMP.slice(Math.floor(place));
  return [...low.map((value, part) => value + (high[part] - value) * (place % 1)), 255];
});
const PIXELS = new Uint32Array(Uint8Array.from(SHADES.flat()).buffer);

const colourOf = ({ colour, style }) => (style === "band" ? "#b6c0cf" : colour < 0 ? "#fff" : COLOURS[colour % COLOURS.length]);
const written = (value) => String(+value.toPrecision(6)).replace("-", "−");

function extent(values, padding) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const margin = high > low ? padding * (high - low) : Math.abs(low) / 10 || 0.5;
  return [low - margin, high + margin];
}

function ticks([low, high], wanted, least = 0) {
  const rough = (high - low) / Math.max(wanted, 2);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough), least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.min(Math.floor(high / step) - first + 1, 50) }, (_, n) => (first + n) * step);
}

function limits(panel, series, box) {
  if (panel.image) return [panel.image.x, panel.image.y];
  const [x, y] = ["x", "y"].map((axis, n) =>
    extent([...series.flatMap((one) => one[axis]), ...(panel.cover?.[n] ?? [])], n ? 0.06 : 0.02));
  if (panel.log) return [x, [Math.floor(y[0]), Math.ceil(y[1])]];
  if (!panel.square) return [x, y];
  const perPixel = (2 * Math.max(...[...x, ...y].map(Math.abs))) / Math.min(box.width, box.height);
  return [box.width, box.height].map((size) => [(-perPixel * size) / 2, (perPixel * size) / 2]);
}

function bitmap(levels, width) {
  const pixels = new ImageData(width, levels.length / width);
  new Uint32Array(pixels.data.buffer).set(new Uint32Array(levels).map((level) => PIXELS[level]));
  const sheet = new OffscreenCanvas(width, pixels.height);
  sheet.getContext("2d").putImageData(pixels, 0, 0);
  return sheet;
}

const COLOUR_BAR = bitmap(SHADES.map((_, level) => 255 - level), 1);

function drawImage(pen, image, box) {
  const letters = atob(image.bytes);
  const levels = new Uint8Array(letters.length).map((_, place) => letters.charCodeAt(place));
  pen.imageSmoothingQuality = "high";
  pen.drawImage(bitmap(levels, image.width), box.x, box.y, box.width, box.height);
  const right = box.x + box.width;
  pen.drawImage(COLOUR_BAR, right + 5, box.y, 6, box.height);
  pen.textAlign = "left";
  pen.fillText(written(Math.round(image.levels[1])), right + 14, box.y + 5);
  pen.fillText("dB", right + 14, box.y + box.height / 2);
  pen.fillText(written(Math.round(image.levels[0])), right + 14, box.y + box.height - 5);
}

function drawSeries(pen, one, points, faint) {
  pen.strokeStyle = pen.fillStyle = colourOf(one);
  pen.lineWidth = one.style === "band" ? 7 : 1.7;
  pen.setLineDash(one.style === "dashed" ? [5, 3] : []);
  pen.globalAlpha = faint ? 0.4 : 1;
  const seen = points.filter(([, y]) => Number.isFinite(y));
  pen.beginPath();
  if (one.style !== "dots" && one.style !== "rings") {
    points.forEach(([x, y], n) => pen[Number.isFinite(points[n - 1]?.[1]) ? "lineTo" : "moveTo"](x, y));
    pen.stroke();
    pen.beginPath();
  }
  const radius = { dots: faint ? 1.5 : 2, curve: 2.2, rings: 7 }[one.style];
  for (const [x, y] of radius ? seen : []) {
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  if (one.style === "rings" && one.colour < 0) {
    pen.save();
    Object.assign(pen, { strokeStyle: INK, lineWidth: 3.5 }).stroke();
    pen.restore();
  }
  pen[one.style === "rings" ? "stroke" : "fill"]();
  pen.globalAlpha = 1;
  pen.setLineDash([]);
}

function drawLegend(pen, panel, box, width) {
  let x = box.x;
  pen.textAlign = "left";
  const write = (text, colour) => {
    pen.fillStyle = colour;
    pen.fillText(text, x, 9);
    x += pen.measureText(text).width + 10;
  };
  if (panel.title) write(panel.title, INK);
  for (const one of panel.series.filter(({ label }) => label)) {
    const sign = { band: "▬", dashed: "╌", dots: "•", rings: "○" }[one.style] ?? "—";
    write(`${sign} ${one.label}`, one.colour < 0 || one.style === "band" ? INK : colourOf(one));
  }
  pen.fillStyle = SOFT;
  pen.textAlign = "right";
  if (panel.note && x + pen.measureText(panel.note).width < width) pen.fillText(panel.note, box.x + box.width, 9);
}

export function drawPanel(canvas, panel) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
  // Setting a size makes a new bitmap, even if the size is the same.
  if (`${[canvas.width, canvas.height]}` !== `${pixels}`) [canvas.width, canvas.height] = pixels;
  canvas.title = canvas.ariaLabel = panel.empty ?? panel.note ?? "";
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: FONT, fillStyle: SOFT, textAlign: "center", textBaseline: "middle" });
  if (panel.empty) {
    const lines = panel.empty.match(/\S.{0,36}(?=\s|$)|\S+/g);
    return lines.forEach((line, n) => pen.fillText(line, width / 2, height / 2 + 15 * (n - lines.length / 2)));
  }
  const box = { x: 54, y: 20, width: width - (panel.image ? 96 : 66), height: height - 56 };
  const value = (y) => (y === null || (panel.log && y <= 0) ? NaN : panel.log ? Math.log10(y) : y);
  const series = panel.series.map((one) => ({ ...one, x: one.x.map((x) => x ?? NaN), y: one.y.map(value) }));
  const [xs, ys] = limits(panel, series, box);
  const left = (x) => box.x + (box.width * (x - xs[0])) / (xs[1] - xs[0]);
  const top = (y) => box.y + (box.height * (ys[1] - y)) / (ys[1] - ys[0]);
  const rule = (colour, ...area) => {
    pen.fillStyle = colour;
    pen.fillRect(...area.map(Math.round));
    pen.fillStyle = SOFT;
  };
  for (const x of panel.ticks?.keys() ?? ticks(xs, box.width / 60, panel.counted ? 1 : 0)) {
    rule(GRID, left(x), box.y, 1, box.height);
    pen.fillText(panel.ticks?.[x] ?? written(x), left(x), box.y + box.height + 10);
  }
  pen.fillText(panel.xLabel, box.x + box.width / 2, height - 11);
  pen.textAlign = "right";
  for (const y of ticks(ys, box.height / 24, panel.log ? 1 : 0)) {
    rule(GRID, box.x, top(y), box.width, 1);
    pen.fillText(panel.log && y ? `1e${written(y)}` : written(panel.log ? 1 : y), box.x - 5, top(y));
  }
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.textAlign = "center";
  pen.fillText(panel.yLabel, -box.y - box.height / 2, 11);
  pen.restore();
  for (const x of panel.marks ?? []) rule("#a5b0c2", left(x), box.y, 1, box.height);
  if (panel.image) drawImage(pen, panel.image, box);
  drawLegend(pen, panel, box, width);
  pen.beginPath();
  pen.rect(box.x, box.y, box.width, box.height);
  pen.clip();
  for (const one of series) {
    drawSeries(pen, one, one.x.map((x, n) => [left(x), top(one.y[n])]), one.style === "dots" && !one.label);
  }
}
