// The map of the stands. Names come from users' files, so they only ever become text nodes.
(() => {
  "use strict";
  const find = (id) => document.getElementById(id);
  const data = JSON.parse(find("stand-data").textContent);
  const map = find("stand-map");
  const paths = [...map.querySelectorAll("path[data-index]")];
  const whole = Math.max(...data.size) * 1.02;
  let view = { x: data.size[0] / 2, y: data.size[1] / 2, side: whole };

  function add(parent, tag, text = "", attributes = {}) {
    const space = tag === "svg" ? map.namespaceURI : parent.namespaceURI;
    const child = parent.appendChild(document.createElementNS(space, tag));
    child.textContent = text;
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    return child;
  }

  function number(value) {
    if (value === null) return "–";
    const size = Math.abs(value);
    const digits = size >= 99.95 || size === 0 ? 0 : size >= 0.995 ? 1 : 2;
    return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  }

  function roundBelow(most) {
    const power = 10 ** Math.floor(Math.log10(most));
    return power * ([5, 2].find((step) => step * power <= most) || 1);
  }

  function addRow(body, name, figures) {
    const row = add(body, "tr");
    add(row, "th", name, { scope: "row" });
    for (const figure of figures) {
      const [mean, lower, upper] = [figure].flat();
      const cell = add(row, "td", `${number(mean)} `);
      add(cell, "small", mean === null || lower === undefined ? "" : `${number(lower)}–${number(upper)}`);
    }
    return row;
  }

  function drawTable(stand) {
    const table = find("chosen-table");
    const heads = add(add(table, "thead"), "tr");
    for (const head of [data.trees[stand] ? `DBH (${data.units.dbh})` : "", ...data.groups, "All"]) add(heads, "th", head);
    const body = add(table, "tbody");
    if (data.trees[stand]) {
      data.classes.forEach((name, size) => addRow(body, name, data.trees[stand].map((group) => group[size])));
    }
    const totals = data.totalNames.map((name, total) => addRow(body, name, data.totals[stand][total]));
    totals[0].className = "marked";
  }

  function drawChart(group, classes) {
    const many = data.groups.length > 3;
    const [width, height, left, top, bottom] = [many ? 240 : 460, many ? 150 : 185, 38, 24, 34];
    const chart = add(find("stand-charts"), "svg", "", { viewBox: `0 0 ${width} ${height}`, role: "img" });
    add(chart, "title", `Diameter distribution of ${group}`);
    const most = Math.max(...classes.flat()) || 1;
    const step = (width - left - 14) / classes.length;
    const y = (value) => height - bottom - (value / most) * (height - top - bottom);
    const spacing = roundBelow(most / 2);
    for (let tick = 0; tick <= most; tick += spacing) {
      add(chart, "line", "", { x1: left, x2: width - 14, y1: y(tick), y2: y(tick), stroke: "#e4e8e5" });
      add(chart, "text", +tick.toPrecision(3), { x: left - 4, y: y(tick) + 4, "text-anchor": "end" });
    }
    classes.forEach(([mean, lower, upper], size) => {
      const x = left + size * step;
      const box = { x, y: y(upper), width: step, height: y(lower) - y(upper) };
      add(chart, "rect", "", { ...box, class: "band", fill: "#0072b2", opacity: 0.25 });
      add(chart, "line", "", { x1: x, x2: x + step, y1: y(mean), y2: y(mean), stroke: "#0072b2", "stroke-width": 2 });
      if (size % Math.ceil(48 / step) === 0) {
        add(chart, "text", data.classes[size].split("–")[0], { x, y: height - 20, "text-anchor": "middle" });
      }
    });
    add(chart, "text", `${group}, ${data.units.trees}`, { x: 0, y: 14, "font-weight": 600 });
    add(chart, "text", `DBH (${data.units.dbh})`, { x: width / 2, y: height - 5, "text-anchor": "middle" });
    find("stand-charts").className = many ? "many" : "";
  }

  const chosenPath = () => paths.find((path) => path.dataset.index === find("stand-choice").value);

  function choose(stand) {
    find("stand-choice").value = stand;
    find("chosen-outline").setAttribute("d", chosenPath()?.getAttribute("d") ?? "");
    find("stand-name").textContent = data.names[stand];
    for (const id of ["stand-charts", "chosen-table"]) find(id).replaceChildren();
    const percent = (share) => `${+(100 * share).toFixed(1)}%`;
    const facts = [`${number(data.area[stand])} ${data.units.area}, ${percent(data.covered[stand])} covered.`];
    if (data.totals[stand][0].at(-1)[0] === null) {
      facts.push("There are no data here.");
    } else {
      data.thresholds.forEach((name, k) => facts.push(`Chance of ${name}: ${percent(data.chances[stand][k])}.`));
      if (data.trees[stand]) {
        facts.push("Lines are means, and bands 95% intervals.");
        data.groups.forEach((group, k) => drawChart(group, data.trees[stand][k]));
      } else {
        facts.push("With so many stands, their diameter classes are left to stands/tables.csv.");
      }
      drawTable(stand);
    }
    find("stand-facts").textContent = facts.join(" ");
  }

  function shade() {
    const choice = find("shade-choice");
    const [total, chance] = [choice.selectedIndex, choice.selectedIndex - data.totalNames.length];
    const values = paths.map(({ dataset: { index } }) =>
      chance < 0 ? data.totals[index][total].at(-1)[0] : data.chances[index][chance],
    );
    const known = chance < 0 ? values.filter((value) => value !== null) : [0, 1];
    const [least, most] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b), known[0] ?? 0));
    const step = roundBelow((most - least || most || 1) / 2.5);
    const low = step * Math.floor(least / step);
    const steps = Math.max(Math.ceil((most - low) / step), 1);
    paths.forEach((path, k) => {
      const place = Math.round(((values[k] - low) / (steps * step)) * (data.colours.length - 1));
      path.style.fill = values[k] === null ? "" : data.colours[place];
    });
    const key = find("shade-key");
    key.style.backgroundImage = `linear-gradient(to right, ${data.colours})`;
    key.replaceChildren();
    for (let k = 0; k <= steps; k++) {
      add(add(key, "span"), "span", (low + k * step).toLocaleString("en", { maximumSignificantDigits: 6 }));
    }
    find("shade-name").textContent = choice.value;
  }

  function look(next) {
    view = next;
    map.setAttribute("viewBox", [view.x - view.side / 2, view.y - view.side / 2, view.side, view.side].join(" "));
    const across = view.side * data.metres;
    const [small, large] = data.us ? [["ft", 0.3048], ["mi", 1609.344]] : [["m", 1], ["km", 1000]];
    const [unit, metres] = across / 4 >= large[1] ? large : small;
    const length = roundBelow(across / 4 / metres);
    find("scale-bar").style.width = `${(100 * length * metres) / across}%`;
    find("scale-bar").textContent = `${length.toLocaleString("en")} ${unit}`;
  }

  function centreOnChoice(side) {
    const box = chosenPath()?.getBBox();
    look(box ? { x: box.x + box.width / 2, y: box.y + box.height / 2, side } : { ...view, side });
  }

  for (const name of [...data.totalNames, ...data.thresholds.map((name) => `Chance of ${name}`)]) {
    add(find("shade-choice"), "option", name);
  }
  find("shade-choice").selectedIndex = 1;
  find("shade-choice").onchange = shade;
  find("stand-choice").onchange = (event) => {
    choose(+event.target.value);
    if (view.side < whole) centreOnChoice(view.side);
  };
  map.onclick = ({ target }) => {
    if (target.dataset.index) choose(+target.dataset.index);
  };
  find("zoom-in").onclick = () => centreOnChoice(Math.max(view.side / 2, whole / 64));
  find("zoom-out").onclick = () => look({ x: data.size[0] / 2, y: data.size[1] / 2, side: whole });
  map.classList.toggle("crowded", paths.length > 500);
  shade();
  look(view);
  choose(0);
})();
