const TOKEN_ITEM = 'rangewave-token'
const TIMEOUT_MS = 15_000

export class SignInNeeded extends Error {}

/** The peer will refuse the same request again. */
export class BadRequest extends Error {}

export function setToken(token: string): void {
  // A header cannot hold other characters, and no token has them.
  sessionStorage.setItem(TOKEN_ITEM, token.trim().replace(/\W/g, '_'))
}

/** The path is relative, so that the page works under any prefix of a reverse proxy. */
export async function request(path: string, signal = AbortSignal.timeout(TIMEOUT_MS)): Promise<Response> {
  const token = sessionStorage.getItem(TOKEN_ITEM)
  const headers: HeadersInit = token === null ? {} : { Authorization: `Bearer ${token}` }
  const response = await fetch(path, { headers, signal })
  if (response.ok) return response
  if (response.status === 401) throw new SignInNeeded(token === null ? 'A token is needed' : 'The token was refused')
  const body = (await response.json().catch(() => ({}))) as { error?: { message: string } }
  const message = body.error?.message ?? `HTTP ${response.status}`
  throw response.status === 400 ? new BadRequest(message) : new Error(message)
}

export function causeOf(error: unknown): string {
  return error instanceof TypeError ? 'the connection to the peer failed' : (error as Error).message
}
