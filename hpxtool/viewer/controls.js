// The controls for the column, the plane and the colours. Only the page of a running server has them.

const COLOUR_CONTROLS = ["min", "max", "scale", "cmap"];

// `show` takes a query, and returns the server's description of that view once it is drawn.
function startControls(firstView, shownHips, show) {
  let view;
  // The controls hold what was asked for, even if it was refused. So the user can correct it, or step past an empty plane.
  const planes = new Map(); // by axis: an index, or the text that was typed
  const scalesByColumn = new Map();
  let column;
  let isBusy = false;
  let isOutdated = false;

  function query() {
    const parameters = new URLSearchParams(COLOUR_CONTROLS.map((id) => [id, element(id).value]));
    if (view.columns.length > 1) parameters.set("column", column);
    for (const [name, length] of view.columns.find((each) => each.key === column)?.lengths ?? []) {
      const plane = planes.get(name);
      if (plane?.typed) parameters.append(plane.parameter, `${name}=${plane.typed}`);
      else if (plane?.index < length) parameters.append("select", `${name}=${plane.index}`);
    }
    return parameters;
  }

  // Only one view is asked for at a time, so a slider that is dragged skips the planes that there is no time for.
  async function apply() {
    isOutdated = true;
    if (isBusy) return;
    isBusy = true;
    element("busy").hidden = false;
    while (isOutdated) {
      isOutdated = false;
      try {
        view = await show(query());
        clearProblem();
        if (!isOutdated) fill();
      } catch (error) {
        report(`${error.message} The picture has not changed.`, "Undo", () => fill({ discardsTyping: true }));
      }
    }
    isBusy = false;
    element("busy").hidden = true;
  }

  // Text that the user has begun to type, while a view was being read, is left alone.
  function setText(input, text, discardsTyping) {
    if (discardsTyping || input !== document.activeElement || !input.dataset.isEdited) input.value = text;
  }

  function fill({ discardsTyping = false } = {}) {
    element("column-menu").value = column = view.column;
    const cmaps = new Set([...element("cmap").options].map((option) => option.value));
    if (!cmaps.has(view.colours.cmap)) element("cmap").add(new Option(view.colours.cmap, view.colours.cmap));
    for (const id of COLOUR_CONTROLS) setText(element(id), view.colours[id], discardsTyping);
    shortLimits(shownHips().properties).forEach((limit, at) => (element(COLOUR_CONTROLS[at]).placeholder = limit));
    element("hold").checked = Boolean(view.colours.min && view.colours.max);

    // A control is kept while its axis is, so that it keeps the focus and a drag goes on.
    const shape = JSON.stringify(view.axes.map(({ name, length, value }) => [name, length, Boolean(value)]));
    if (element("axes").dataset.shape !== shape) element("axes").replaceChildren(...view.axes.map(axisControl));
    element("axes").dataset.shape = shape;
    view.axes.forEach(({ name, length, index, value }, at) => {
      const [typed, previous, slider, next] = element("axes").children[at].querySelectorAll("input, button");
      planes.set(name, { index });
      setText(typed, value || index, discardsTyping);
      Object.assign(slider, { value: index, ariaValueText: value || null, title: `${name} ${index} of 0 to ${length - 1}` });
      previous.ariaDisabled = index === 0;
      next.ariaDisabled = index === length - 1;
    });
  }

  function axisControl({ name, length, value }) {
    const control = element("axis").content.firstElementChild.cloneNode(true);
    const [typed, previous, slider, next] = control.querySelectorAll("input, button");
    control.ariaLabel = control.querySelector("span").textContent = name;
    previous.ariaLabel = `Previous ${name}`;
    next.ariaLabel = `Next ${name}`;
    Object.assign(slider, { max: length - 1, ariaLabel: `Index of ${name}` });

    function goTo(index) {
      if (index < 0 || index >= length) return;
      slider.value = index;
      Object.assign(typed, { value: "", placeholder: `index ${index}` });
      planes.set(name, { index });
      apply();
    }

    previous.onclick = () => goTo(slider.valueAsNumber - 1);
    next.onclick = () => goTo(slider.valueAsNumber + 1);
    slider.oninput = () => goTo(slider.valueAsNumber);
    typed.onchange = () => {
      planes.set(name, { index: slider.valueAsNumber, typed: typed.value.trim(), parameter: value ? "at" : "select" });
      apply();
    };
    return control;
  }

  // Limits that suit one column seldom suit another, so each column keeps its own limits and scale.
  element("column-menu").onchange = ({ target }) => {
    const inputs = ["min", "max", "scale"].map(element);
    scalesByColumn.set(column, inputs.map((input) => input.value));
    column = target.value;
    inputs.forEach((input, at) => (input.value = scalesByColumn.get(column)?.[at] ?? ""));
    apply();
  };
  element("hold").onchange = ({ target }) => {
    for (const input of [element("min"), element("max")]) input.value = target.checked ? input.value || input.placeholder : "";
    apply();
  };
  for (const id of COLOUR_CONTROLS) element(id).onchange = apply;
  element("controls").addEventListener("input", ({ target }) => (target.dataset.isEdited = "yes"));
  element("controls").addEventListener("change", ({ target }) => delete target.dataset.isEdited);

  view = firstView;
  element("column-menu").append(...view.columns.map(({ key, name }) => new Option(name, key)));
  element("column-control").hidden = view.columns.length < 2;
  element("cmap").append(new Option("automatic", ""), ...view.cmaps.map((name) => new Option(name, name)));
  element("cmap-control").hidden = !view.cmaps.length;
  element("controls").hidden = false;
  fill();
}

// The limits in force, with enough digits to give their difference to three.
function shortLimits(properties) {
  const limits = (properties.hips_pixel_cut ?? "0 1").split(" ").map(Number);
  const lost = Math.log10(Math.max(...limits.map(Math.abs)) / (limits[1] - limits[0]));
  const digits = Math.min(4 + Math.max(Math.floor(lost), 0), 17);
  return limits.map((limit) => Number(limit.toPrecision(digits))).map((limit) => {
    return limit && (Math.abs(limit) < 1e-3 || Math.abs(limit) >= 1e7) ? limit.toExponential() : String(limit);
  });
}
