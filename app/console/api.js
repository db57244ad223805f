// The public HTTP API. Paths are relative, so the console also works behind a proxy's prefix.

import { apiKey, askForKey } from "./key.js";

export class Problem extends Error {
  constructor(status, body) {
    const fallback = status ? `The service answered with status ${status}.` : "The service cannot be reached.";
    super(typeof body?.detail === "string" ? body.detail : fallback);
    this.status = status;
    this.pointer = body?.pointer ?? "";
  }

  get passing() {
    return [0, 429, 502, 503, 504].includes(this.status);
  }
}

// XMLHttpRequest, since fetch cannot report the progress of an upload.
function send(method, path, { body, headers = {}, onProgress }) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open(method, path);
    request.responseType = "blob";
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    if (apiKey()) request.setRequestHeader("Authorization", `Bearer ${apiKey()}`);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded, event.total);
    request.onloadend = () => resolve(request);
    request.send(body);
  });
}

const parse = async (blob) => JSON.parse(await blob.text());

/** The body of a reply. A 401 asks for a key and tries again; any other failure is a Problem. */
export async function fetchBlob(method, path, options = {}) {
  for (;;) {
    const { status, response } = await send(method, path, options);
    if (status >= 200 && status < 300) return response;
    if (status !== 401 || !(await askForKey(true))) {
      throw new Problem(status, await parse(response).catch(() => null));
    }
  }
}

export const fetchJson = async (...request) => parse(await fetchBlob(...request));

export const jobPath = (id, rest = "") => `v1/jobs/${encodeURIComponent(id)}${rest}`;

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Submit a job. The key makes a second try after a lost reply find the first one's job. */
export async function submitJob(request) {
  const headers = {
    "Content-Type": "application/json",
    "Idempotency-Key": crypto.getRandomValues(new Uint32Array(4)).join("-"),
  };
  const post = () => fetchJson("POST", "v1/jobs", { body: JSON.stringify(request), headers });
  return post().catch((problem) => (problem.status === 0 ? pause(1000).then(post) : Promise.reject(problem)));
}
