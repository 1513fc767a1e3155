// The list of runs, which keeps itself up to date.

let pressed = false;
for (const type of ["pointerdown", "pointermove", "pointerup", "pointercancel"]) {
  addEventListener(type, (event) => (pressed = event.buttons > 0));
}

/** Change only what differs, so that focus, a selection and a scrolled table stay as they are. */
function patch(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  const alike = shown.cloneNode().isEqualNode(fresh.cloneNode()) && shown.childNodes.length === fresh.childNodes.length;
  if (!alike) return shown.replaceWith(fresh.cloneNode(true));
  [...shown.childNodes].forEach((child, index) => patch(child, fresh.childNodes[index]));
}

async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(120_000) }).catch(() => null);
  const text = response?.ok && (await response.text().catch(() => null));
  const fresh = text && new DOMParser().parseFromString(text, "text/html");
  for (const part of fresh && !pressed ? ["#figures", "#live"] : []) patch(find(part), fresh.querySelector(part));
  showTicks();
  const notice = find("#connection");
  notice.hidden = Boolean(fresh);
  notice.textContent = response?.status === 401
    ? `${SIGNED_OUT} These are the runs as last seen.`
    : "The service doesn't answer; trying again. These are the runs as last seen.";
}

/** The runs to compare. They are kept here, since an update may replace their rows. */
const ticked = new Set();

function showTicks() {
  const boxes = [...document.querySelectorAll("#runs input")];
  for (const box of boxes) box.checked = ticked.has(box.value);
  find("#compare").hidden = boxes.length < 2;
  find("#compare button").disabled = boxes.filter((box) => box.checked).length < 2;
}

addEventListener("change", ({ target }) => {
  if (!target.matches("#runs input")) return;
  ticked[target.checked ? "add" : "delete"](target.value);
  showTicks();
});
showTicks();

find("#sign-out").onclick = async () => {
  await ask("DELETE", "session");
  storeKey("");
  location.reload();
};

(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 2000));
    if (!document.hidden) await refresh();
  }
})();
