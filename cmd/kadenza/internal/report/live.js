// Fetches the page again, and puts its contents in place of the old ones.
async function update() {
  const stale = document.getElementById("stale");
  const selecting = !getSelection().isCollapsed;
  try {
    if (!document.hidden && !selecting) {
      const response = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(5000) });
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
      const scrolled = [...document.querySelectorAll(".scroll")].map(box => box.scrollLeft);
      document.querySelectorAll("details[open]").forEach(fold => fresh.querySelector("#" + fold.id)?.setAttribute("open", ""));
      document.querySelector("main").replaceChildren(...fresh.childNodes);
      document.querySelectorAll(".scroll").forEach((box, i) => { box.scrollLeft = scrolled[i] ?? 0; });
      stale.hidden = true;
    }
  } catch {
    stale.hidden = false;
  }
  setTimeout(update, 2000);
}
setTimeout(update, 2000);
