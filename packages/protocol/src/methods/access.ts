import { message, string } from '../wire/schema.js'
import { method } from './frame.js'

/** From cluster level 2: ends every token of this name, and gives the peers that could not be told yet. */
export const REVOKE = method(
  'admin',
  'revoke',
  message('Revoke', { name: [1, string] }),
  message('Revoked', { unreached: [1, string, 'repeated'] }),
)
