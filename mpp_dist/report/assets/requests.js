// Requests to the service's API, for a run's page and for the list of runs.

const SIGNED_OUT = "The service wants its token again; open the link that it printed.";
const NO_ANSWER = "The service didn't answer, so this may or may not have taken effect. Look before you try again.";

function storeKey(key) {
  try {
    localStorage.setItem("mpp-key", key);
  } catch {
    // A browser that allows no storage can still read.
  }
}

// Whichever page a link opens, its key leaves the address for this origin's storage, which no other site can read.
const linkedKey = new URLSearchParams(location.hash.slice(1)).get("key");
if (linkedKey) {
  history.replaceState(null, "", location.pathname + location.search);
  storeKey(linkedKey);
}

function steeringKey() {
  try {
    return localStorage.getItem("mpp-key") ?? "";
  } catch {
    return "";
  }
}

/** Return the answer, as data or as text, or throw an Error in words for the reader. A plain object is sent as JSON. */
async function ask(method, url, body, headers = { "X-Mpp-Key": steeringKey() }) {
  const request = { method, headers, cache: "no-store", body: body?.constructor === Object ? JSON.stringify(body) : body };
  const response = await fetch(url, request).catch(() => null);
  const isJson = response?.headers.get("Content-Type")?.startsWith("application/json");
  const answer = await response?.[isJson ? "json" : "text"]().catch(() => null);
  if (response?.ok && answer != null) return answer;
  if (response?.status === 413 && !isJson) throw new Error("This is too large for the proxy before the service.");
  throw new Error(answer?.detail ?? (method === "GET" ? "The service didn't answer." : NO_ANSWER));
}

function fileSize(bytes) {
  const [unit, size] = [["GB", 1e9], ["MB", 1e6], ["kB", 1e3]].find(([, each]) => bytes >= each) ?? ["bytes", 1];
  return `${number(bytes / size, 3)}\u00a0${unit}`;
}
