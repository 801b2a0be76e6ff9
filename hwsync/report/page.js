"use strict";

// page.py defines `template`.
const config = { responsive: true, displaylogo: false };

async function draw(figure) {
  if (figure.dataset.state) return Plotly.Plots.resize(figure.lastElementChild);
  figure.dataset.state = "drawing";
  const { data, layout = {} } = JSON.parse(figure.firstElementChild.textContent);
  const plot = figure.lastElementChild;
  plot.style.height = `${layout.height ?? 340}px`;
  const reset = layout.scene ? "resetCameraLastSave3d" : "resetScale2d";
  const modeBarButtons = [["toImage", reset]];
  await Plotly.newPlot(plot, data, { ...layout, template }, { ...config, modeBarButtons });
  figure.dataset.state = "drawn";
}

// Hidden figures are drawn when first shown: they have no size before, and there may be hundreds.
function drawVisible(parent) {
  const figures = [...parent.querySelectorAll("figure")].filter((f) => !f.closest("[hidden]"));
  return Promise.all(figures.map(draw));
}

for (const choice of document.querySelectorAll(".choice")) {
  const select = choice.querySelector("select");
  const groups = choice.querySelectorAll(".group");
  const show = () => groups.forEach((group, n) => (group.hidden = n !== select.selectedIndex));
  select.addEventListener("change", () => {
    show();
    drawVisible(choice);
  });
  show();
}
drawVisible(document)
  .catch(console.error)
  .then(() => (document.body.dataset.state = "drawn"));
