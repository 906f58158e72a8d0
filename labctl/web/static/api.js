// Talks to the lab's API, and keeps the token.

const KEY = "labctl-token";
let token = stored();

function stored() {
  try {
    return localStorage.getItem(KEY);
  } catch {
    return null; // storage is switched off, so the token lasts as long as the page
  }
}

export function setToken(value) {
  token = value.replace(/[^!-~]/g, "");
  try {
    localStorage.setItem(KEY, token);
  } catch {}
}

// `labctl serve` prints an address that ends in #token=...
export function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return;
  setToken(new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token"));
  history.replaceState(null, "", "#/");
}

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status; // 0: no answer at all
  }
}

// The whole answer, as `read` gives it. One that breaks off half way is no answer.
export async function get(path, { method = "GET", body, patience = 60, read = "json" } = {}) {
  const headers = {};
  if (token) headers.Authorization = `Bearer ${token}`;
  if (body) headers["Content-Type"] = "application/json";
  const signal = AbortSignal.timeout(patience * 1000);
  let response;
  try {
    response = await fetch(`api/${path}`, { method, headers, signal, body: JSON.stringify(body) });
    if (response.ok) return await response[read]();
  } catch {
    throw new ApiError(0, "The lab does not answer.");
  }
  const answer = await response.json().catch(() => ({}));
  throw new ApiError(response.status, answer.error ?? `The lab answered ${response.status}.`);
}

export const post = (path, body) => get(path, { method: "POST", body, patience: 300 });
export const runQuery = (runs) => runs.map((run) => `run=${run}`).join("&");
