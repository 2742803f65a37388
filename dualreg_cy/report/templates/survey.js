"use strict";
// Sorting, zooming and picking. The page is whole without this. Names reach it only as nodes of the page.
const MAX_ZOOM = 60, ZOOM_STEP = 1.6, DRAG_PX = 4, MIN_FRAMED_PX = 150, SCALE_BAR_PX = 180;
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function tool(text, label, action) {
  return Object.assign(element("button", "tool", text), { title: label, ariaLabel: label, onclick: action });
}

function makeSortable(table) {
  const headers = all("thead th", table), body = table.tBodies[0];
  const byName = new Intl.Collator(undefined, { numeric: true }).compare;
  headers.forEach((header, column) => {
    const button = element("button", "", ...header.childNodes);
    header.append(button);
    button.onclick = () => {
      const rows = [...body.rows], keyOf = row => row.cells[column].dataset.key;
      const isNumber = rows.some(keyOf), before = header.getAttribute("aria-sort");
      const sign = (before ? before === "ascending" : isNumber) ? -1 : 1;  // numbers start with the largest
      headers.forEach(other => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      body.append(...rows.sort((a, b) => isNumber
        ? !keyOf(a) - !keyOf(b) || sign * (keyOf(a) - keyOf(b)) || 0
        : sign * byName(a.cells[column].textContent, b.cells[column].textContent)));
    };
  });
}

class Plan {
  constructor(figure) {
    this.svg = figure.querySelector("svg");
    this.world = figure.querySelector(".world");
    this.labels = all("[data-zoom]", figure);
    ({ width: this.width, height: this.height } = this.svg.viewBox.baseVal);
    this.wholeHeight = this.height;
    const middle = () => ({ x: this.width / 2, y: this.height / 2 });
    const tools = element("div", "tools",
      tool("+", "Zoom in", () => this.zoomAt(middle(), ZOOM_STEP)),
      tool("−", "Zoom out", () => this.zoomAt(middle(), 1 / ZOOM_STEP)),
      tool("Whole", "Show the whole plan", () => pick(null) || this.show(1, 0, 0)),
      element("span", "note", "Drag to pan. Ctrl and the wheel zoom."));
    this.svg.before(element("div", "on-screen", tools));
    this.svg.addEventListener("wheel", event => {
      if (!event.ctrlKey && !event.metaKey) return;  // the plain wheel scrolls the page
      event.preventDefault();
      this.zoomAt(this.at(event), ZOOM_STEP ** Math.max(-1, Math.min(1, -event.deltaY / 50)));
    }, { passive: false });
    this.svg.ondblclick = event => this.zoomAt(this.at(event), ZOOM_STEP);
    this.svg.ondragstart = () => false;
    this.svg.onpointerdown = down => this.drag(down);
    this.show(1, 0, 0);
  }

  // Shows less of the site, and not smaller names, so that the plan and the panel share the screen.
  cropTo(screenPixels) {
    const height = Math.min(this.wholeHeight, screenPixels * this.width / this.svg.clientWidth);
    this.y += (height - this.height) / 2;
    this.height = height;
    this.svg.setAttribute("viewBox", `0 0 ${this.width} ${height}`);
    this.svg.querySelector(".foot").setAttribute("transform", `translate(0 ${height - this.wholeHeight})`);
    this.show(this.zoom, this.x, this.y);
  }

  at(event) {
    return new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
  }

  drag(down) {
    const from = this.at(down), { x, y } = this;
    this.svg.onpointermove = event => {
      if (!event.buttons) return (this.svg.onpointermove = null);
      if (Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) > DRAG_PX) {
        this.svg.setPointerCapture(event.pointerId);  // which also keeps the drag from counting as a click on a link
      }
      const to = this.at(event);
      if (this.svg.hasPointerCapture(event.pointerId)) this.show(this.zoom, x + to.x - from.x, y + to.y - from.y);
    };
  }

  zoomAt(point, factor) {
    const zoom = Math.max(1, Math.min(MAX_ZOOM, this.zoom * factor)), by = zoom / this.zoom;
    if (zoom === 1) this.show(1, 0, (this.height - this.wholeHeight) / 2);
    else this.show(zoom, point.x - (point.x - this.x) * by, point.y - (point.y - this.y) * by);
  }

  frame(shapes) {
    const points = shapes.flatMap(shape => {
      const line = shape.querySelector("line"), place = shape.transform.baseVal[0]?.matrix;
      return line ? [1, 2].map(end => ["x", "y"].map(axis => +line.getAttribute(axis + end))) : [[place.e, place.f]];
    });
    const [across, down] = [0, 1].map(axis => {
      const values = points.map(point => point[axis]), low = Math.min(...values), high = Math.max(...values);
      return { middle: (low + high) / 2, size: Math.max(2 * (high - low), MIN_FRAMED_PX) };
    });
    const closest = shapes.length > 1 ? MAX_ZOOM : Math.max(this.zoom, 2);
    const zoom = Math.max(0.5, Math.min(closest, this.width / across.size, this.height / down.size));
    this.show(zoom, this.width / 2 - across.middle * zoom, this.height / 2 - down.middle * zoom);
  }

  show(zoom, x, y) {
    Object.assign(this, { zoom, x, y });
    this.world.setAttribute("transform", `translate(${x} ${y}) scale(${zoom})`);
    this.world.style.setProperty("--shrink", 1 / zoom);
    this.labels.forEach(label => label.classList.toggle("crowded", label.dataset.zoom > zoom));
    const bar = this.svg.querySelector(".scale"), pixels = bar.dataset.pixels * zoom;
    const power = 10 ** Math.floor(Math.log10(SCALE_BAR_PX / pixels));
    const length = power * [5, 2, 1].find(step => step === 1 || step * power * pixels <= SCALE_BAR_PX);
    bar.querySelector("path").setAttribute("d", `M0 0v7h${length * pixels}v-7`);
    bar.querySelector("tspan").textContent = +length.toPrecision(1);
  }
}

const plans = all(".plan").map(figure => new Plan(figure));
const inspector = Object.assign(element("aside", ""), { id: "inspector", hidden: true, ariaLive: "polite" });

function copied(node) {
  const copy = node.cloneNode(true);
  copy.removeAttribute("id");
  copy.classList.remove("picked");
  return copy;
}

function describe(row) {
  const headers = all("thead th", row.closest("table")).map(header => header.textContent);
  const facts = all("td", row).filter(cell => cell.textContent !== "–").map(cell =>
    element("div", "", element("dt", "", headers[cell.cellIndex]), element("dd", cell.className, cell.textContent)));
  const advice = all(`li[data-about="${row.id}"], li:has([data-about="${row.id}"])`).map(copied), slice = document.getElementById(`slice-${row.id}`);
  const links = all(`[data-ends~="${row.id}"]`).flatMap(link => {
    const anchor = element("a", link.cells[2].className, nameOf(link));
    anchor.dataset.about = link.id;
    return [Object.assign(anchor, { href: `#${link.id}` }), "\u2003"];
  });
  return [
    element("b", "", nameOf(row)), element("dl", "", ...facts), element("ul", "", ...advice),
    ...(slice ? [copied(slice)] : []), ...(links.length ? [element("p", "", "Links: ", ...links)] : []),
  ];
}

const nameOf = row => all("th", row).map(cell => cell.textContent).join(" – ");

function pick(id) {
  all(".picked").forEach(node => node.classList.remove("picked"));
  inspector.replaceChildren();
  document.body.classList.toggle("inspecting", !(inspector.hidden = !id));
  if (!id) return plans.forEach(plan => plan.cropTo(Infinity));
  const row = document.getElementById(id), ends = row.dataset.ends?.split(" ") ?? [];
  const selectors = [`[data-about="${id}"]`, `li:has([data-about="${id}"])`, `#slice-${id}`, `[data-ends~="${id}"]`];
  all([...selectors, ...ends.map(end => `.plan [data-about="${end}"]`)].join()).forEach(node => node.classList.add("picked"));
  inspector.append(tool("×", "Close", () => pick(null)), ...describe(row));
  plans.forEach(plan => plan.cropTo(innerHeight - inspector.offsetHeight - 4));
}

function reveal(id, clicked) {
  // A link that is not drawn is shown by its stations.
  const ends = document.getElementById(id).dataset.ends?.split(" ") ?? [];
  const wanted = [id, ...ends].map(one => `[data-about="${one}"]:not(.elsewhere)`).join();
  const showing = plans.map(plan => [plan, all(wanted, plan.svg)]).filter(([, shapes]) => shapes.length);
  showing.forEach(([plan, shapes]) => plan.frame(shapes));
  (clicked ?? showing[0]?.[0].svg)?.scrollIntoView({ block: "start" });
}

document.body.classList.add("live");
document.body.append(inspector);
all("table.sorts").forEach(makeSortable);
document.addEventListener("click", event => {
  const subject = event.target.closest("[data-about]");
  // Someone who is selecting an option to copy wants to stay where they are.
  if (!subject || (subject.matches("li, tr") && !getSelection().isCollapsed)) return;
  event.preventDefault();
  const id = subject.dataset.about, clicked = subject.closest("svg");
  pick(id);
  reveal(id, clicked);
});
document.addEventListener("keydown", event => event.key === "Escape" && pick(null));
addEventListener("beforeprint", () => pick(null) || plans.forEach(plan => plan.show(1, 0, 0)));
