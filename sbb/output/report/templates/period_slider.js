// Each mark carries one character for the worst period, then one for each period.
const slider = document.getElementById("period");
slider.parentElement.hidden = false;
slider.addEventListener("input", () => {
  const position = Number(slider.value);
  document.getElementById("period-name").textContent = JSON.parse(slider.dataset.names)[position];
  for (const mark of document.querySelectorAll("[data-levels]")) {
    const width = mark.dataset.widths ? ` width-${mark.dataset.widths[position]}` : "";
    mark.setAttribute("class", `level-${mark.dataset.levels[position]}${width}`);
  }
});
