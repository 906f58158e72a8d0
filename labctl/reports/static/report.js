// Puts each chart of the page in its place.
import { ChartCard } from "../../figures/static/charts.js";

const cards = [...document.querySelectorAll("script.chart-data")].map((holder) => {
  const card = new ChartCard(JSON.parse(holder.textContent));
  holder.replaceWith(card.node);
  return card;
});

addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
  for (const card of cards) {
    card.draw(card.chart.wide ? 880 : 430);
    // With a view box, the drawing scales to the paper.
    for (const svg of card.plot.querySelectorAll(".main-svg")) {
      svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
    }
  }
});
addEventListener("afterprint", () => {
  for (const svg of document.querySelectorAll(".main-svg")) svg.removeAttribute("viewBox");
  for (const card of cards) card.draw();
});
