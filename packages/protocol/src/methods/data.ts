import { Contact } from '../cluster/peer-info.js'
import { Write } from '../state-machine/commands.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, bytes, double, Empty, message, string } from '../wire/schema.js'
import { method } from './frame.js'

/** Opens a client's session. The time lets it stamp its writes as the cluster would. */
export const HELLO = method(
  'data',
  'hello',
  Empty,
  message('Welcome', { nowMs: [1, double], contacts: [2, Contact, 'repeated'] }),
  'read',
)

/** The range that owns the routing header's position, after ReadIndex. */
export const LOCATE = method('data', 'locate', Empty, Descriptor, 'read')

/** Reads the routing header's key. */
export const GET = method('data', 'get', Empty, message('GetReply', { row: [1, bytes, 'optional'] }), 'read')

/** With `FORGOTTEN` comes the earliest stamp that the range would accept. */
export const WRITE = method(
  'data',
  'write',
  Write,
  message('WriteReply', { result: [1, double], stampMs: [2, double, 'optional'] }),
  'write',
)

/** One page of a scan, from the routing header's position toward `end`. The peer keeps nothing between pages. */
export const SCAN = method(
  'data',
  'scan',
  message('Scan', { end: [1, string], limit: [2, double], keysOnly: [3, bool] }),
  message('Page', { rows: [1, bytes], /** The boundary that the page reached. */ reached: [2, string] }),
  'read',
)
