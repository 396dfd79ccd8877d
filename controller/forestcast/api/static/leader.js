// Where several controllers share etcd, the page moves to whichever leads.

const PATIENCE_MS = 1000;

let others = [];

const ask = (url) => fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });

/** Learns of the other controllers while this one still answers. Gives whether it leads. */
export async function meetOthers() {
  try {
    const response = await ask("leader");
    const { leader, controllers } = await response.json();
    others = controllers.filter((url) => /^https?:\/\//.test(url) && !(response.ok && url === leader));
    return response.ok;
  } catch {
    return false;
  }
}

/** Goes to the same view on another controller, if that one leads and this one does not. */
export async function followLeader() {
  if (await meetOthers()) return;
  const ifLeading = async (url) => ((await ask(`${url}/leader`)).ok ? url : Promise.reject());
  const leader = await Promise.any(others.map(ifLeading)).catch(() => null);
  if (leader) location.replace(`${leader}/${location.hash}`);
}
