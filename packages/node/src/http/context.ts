import type { HttpBindings } from '@hono/node-server'
import type { Access, ByteClient } from '@rangewave/client'
import type { Context, Hono } from 'hono'

export interface Env {
  Bindings: HttpBindings & {
    /** The path and query as they were sent. */
    target: string
    /** The client sends its body only after `100 Continue`. */
    awaitsContinue: boolean
  }
  Variables: {
    /** Set on every route that needs a token. */
    access: Access
    /** Set on every route that needs a serving peer, but for those that take `Serving`. */
    db: ByteClient
  }
}

/** For the routes whose requests last, and so must end with the peer. */
export interface Serving {
  /** Throws `UNAVAILABLE` until the peer serves, and `UNAUTHORIZED` if the token has ended. */
  db(access: Access): ByteClient
  /** Fires when the server begins to close. */
  readonly stopping: AbortSignal
}

export type App = Hono<Env>
export type Exchange = Context<Env>
