import { Contact } from '../cluster/peer-info.js'
import { Increment, LockStep, Write } from '../state-machine/commands.js'
import { Descriptor, DESCRIPTOR_FIELDS } from '../range/descriptor.js'
import { bool, bytes, double, Empty, message, string, uint32 } from '../wire/schema.js'
import { longPoll, method } from './frame.js'

export const Prefixes = message('Prefixes', { prefixes: [1, string, 'repeated'] })

/** Opens a client's session. The time lets it stamp its writes as the cluster would. */
export const HELLO = method(
  'data',
  'hello',
  Empty,
  message('Welcome', {
    nowMs: [1, double],
    contacts: [2, Contact, 'repeated'],
    clusterLevel: [3, uint32, 'optional'],
    /** Set if the client's token has prefixes. */
    scope: [14, Prefixes, 'optional'],
  }),
  'read',
)

/** The range that owns the routing header's position, after ReadIndex. With `end`, also some that may follow it up to there. */
export const LOCATE = method(
  'data',
  'locate',
  message('Locate', { end: [1, string, 'optional'] }),
  message('Located', {
    ...DESCRIPTOR_FIELDS,
    following: [15, message('Following', { ranges: [1, Descriptor, 'repeated'] }), 'optional'],
  }),
  'read',
)

/** Asks for each expiring row with its time left. A client of the first release would take that for part of the value. */
export const withTtlField = { withTtl: [13, bool, 'optional'] } as const

/** Reads the routing header's key. */
export const GET = method(
  'data',
  'get',
  message('Get', withTtlField),
  message('GetReply', { row: [1, bytes, 'optional'] }),
  'read',
)

/** Stands in a reply for a key that must be asked for again. No row is this short, and an empty one is an absent key. */
export const NOT_READ: Uint8Array = Uint8Array.of(0)

/** From cluster level 2: reads those of the keys that the owner of the first one can, at one moment. */
export const GET_MANY = method(
  'data',
  'getMany',
  message('GetMany', { keys: [1, string, 'repeated'], ...withTtlField }),
  message('GetManyReply', { rows: [1, bytes, 'repeated'] }),
  'read',
)

/** From cluster level 2. Read the reply with `resultsOfBatch`. */
export const WRITE_BATCH = method(
  'data',
  'writeBatch',
  Write,
  message('WriteBatchReply', { result: [1, double], outcomes: [2, bytes, 'optional'] }),
  'write',
)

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
  message('Scan', { end: [1, string], limit: [2, double], keysOnly: [3, bool], ...withTtlField }),
  message('Page', { rows: [1, bytes], /** The boundary that the page reached. */ reached: [2, string] }),
  'read',
)

/** From cluster level 2. With a version comes the counter's new value. */
export const INCREMENT = method(
  'data',
  'increment',
  Increment,
  message('IncrementReply', { result: [1, double], stampMs: [2, double, 'optional'], value: [3, double, 'optional'] }),
  'write',
)

/**
 * From cluster level 2. The result is the token for the holder, and `REFUSED` for an owner with no place. For one that waits it
 * is `DONE`, and comes once it is time to ask again.
 */
export const LOCK_STEP = longPoll(
  method('data', 'lockStep', LockStep, message('LockStepReply', { result: [1, double] }), 'write'),
)
