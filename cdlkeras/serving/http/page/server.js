// Asks the server. The token is kept for this tab only, so that a reload does not ask again.

export class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

const SECONDS_TO_WAIT = 20;

export function setToken(token) {
  sessionStorage.setItem("token", token.trim());
}

// A header holds bytes, so a token with any other characters is sent as its UTF-8.
function asBytes(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}

async function send(path, body, token) {
  // The second header keeps the page's own requests out of the traffic that it reports.
  const headers = { "Content-Type": "application/json", "X-Cdlkeras-Page": "1" };
  if (token) headers.Authorization = `Bearer ${asBytes(token)}`;
  const options = { headers, cache: "no-store", signal: AbortSignal.timeout(1000 * SECONDS_TO_WAIT) };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  try {
    return await fetch(path, options);
  } catch {
    throw new Refusal("The server is not answering.", 0);
  }
}

// GETs a path, or POSTs a body to it. Returns the reply, or throws a Refusal.
export async function ask(path, body) {
  const token = sessionStorage.getItem("token");
  const reply = await send(path, body, token);
  if (reply.status === 401) {
    const wrong = "The server did not accept that token. Check it for stray quotes, and try again.";
    throw new Refusal(token ? wrong : "This server needs its token.", 401);
  }
  const answer = await reply.json().catch(() => null);
  if (reply.ok && answer) return answer;
  throw new Refusal(answer?.detail ?? `The server is not answering (${reply.status}).`, reply.status);
}
