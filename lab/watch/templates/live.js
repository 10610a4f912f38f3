const main = document.querySelector("main");
const gone = document.getElementById("gone");

async function refresh() {
  try {
    const answer = await fetch("parts", { signal: AbortSignal.timeout(5000) });
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = document.createElement("template");
    fresh.innerHTML = await answer.text();
    // A part that has not changed stays, and so does text selected in it.
    const parts = [...fresh.content.children];
    parts.forEach((part, place) => {
      const old = main.children[place];
      if (!old) main.append(part);
      else if (!old.isEqualNode(part)) {
        const scrolled = old.querySelector(".scroll")?.scrollLeft;
        old.replaceWith(part);
        part.querySelector(".scroll")?.scrollTo(scrolled ?? 0, 0);
      }
    });
    while (main.children.length > parts.length) main.lastElementChild.remove();
    gone.hidden = true;
  } catch {
    gone.hidden = false;
  }
  setTimeout(refresh, 1000);
}

refresh();
