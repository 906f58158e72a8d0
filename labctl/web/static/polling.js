// Repeats a refresh, never two at once, and rests while the tab is hidden.

const wakers = new Set();
export const refreshAll = () => wakers.forEach((wake) => wake());
document.addEventListener("visibilitychange", () => document.hidden || refreshAll());

// Returns a function that refreshes at once, whose `first` settles with the first refresh.
// `signal` ends it.
export function poll(refresh, seconds, signal, onError = () => {}) {
  let timer, busy, again;
  async function wake() {
    clearTimeout(timer);
    if (signal?.aborted) return void wakers.delete(wake);
    if (busy) return void (again = true);
    [busy, again] = [true, false];
    const started = performance.now();
    try {
      await refresh();
    } catch (error) {
      if (error.status === undefined) reportError(error);
      else if (!signal?.aborted) onError(error);
    }
    busy = false;
    // What is slow to answer is asked for less often.
    const pause = Math.max(seconds * 1000, Math.min(3 * (performance.now() - started), seconds * 5000));
    timer = setTimeout(() => document.hidden || wake(), again ? 0 : pause);
  }
  wakers.add(wake);
  return Object.assign(wake, { first: wake() });
}
