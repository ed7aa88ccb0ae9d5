import type { HttpBindings } from '@hono/node-server'
import type { ByteClient } from '@rangewave/client'
import type { Context, Hono } from 'hono'

export interface Env {
  /** `target` is the path and query as they were sent. */
  Bindings: HttpBindings & { target: string }
  /** Set on every route that needs a serving peer. */
  Variables: { db: ByteClient }
}

export type App = Hono<Env>
export type Exchange = Context<Env>
