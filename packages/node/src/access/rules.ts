/**
 * What a token with prefixes may do, by method. A method that is not here is refused: `status`, a backup's, and any new one.
 *
 * A rule throws unless every key and span that the request names is within reach, whatever its handler checks too. It may change the
 * input, and may take out of the reply what lies beyond.
 */
import {
  ABORT,
  AGGREGATE,
  AGGREGATE_CAPTURED,
  BEGIN_WATCH,
  type Catalog,
  CHANGE_CATALOG,
  COMMIT,
  COUNT,
  covers,
  DECIDE,
  END_TURN,
  entrySpan,
  ESTIMATE,
  GET,
  GET_CAPTURED,
  GET_MANY,
  HELLO,
  INCREMENT,
  isListed,
  JUDGE_POSTINGS,
  KEEP_ALIVE,
  KEEP_SNAPSHOT,
  type Key,
  keysOf,
  LOCATE,
  LOCK_STEP,
  type Method,
  OPEN_SNAPSHOT,
  outOfScope,
  type PackedReadWriteSet,
  POLL_WATCH,
  type Position,
  PREPARE,
  RangewaveError,
  READ_CATALOG,
  SCAN,
  SCAN_CAPTURED,
  SCAN_ENTRIES,
  type Span,
  START,
  TAKE_TURN,
  unpackMutations,
  unpackRwSet,
  VALIDATE,
  type Write,
  WRITE,
  WRITE_BATCH,
} from '@rangewave/protocol'
import { malformed, spanAhead } from '../serving/requests.js'
import type { Confinement } from './confinement.js'

type RequestRule<In> = (input: In, token: Confinement, to: Position | undefined) => Promise<void> | void

interface Rule<In, Out> {
  request: RequestRule<In>
  reply?: ((output: Out, token: Confinement, input: In) => Out) | undefined
}

type Entry = [name: string, rule: Rule<unknown, unknown>]

function rule<In, Out>(
  { name }: Method<In, Out>,
  request: RequestRule<NoInfer<In>>,
  reply?: Rule<NoInfer<In>, NoInfer<Out>>['reply'],
): Entry {
  return [name, { request, reply } as Rule<unknown, unknown>]
}

/** For a method that is addressed to a key of the token's. */
function keyed<In, Out>(
  method: Method<In, Out>,
  request?: (input: NoInfer<In>, token: Confinement, to: Position) => void,
  reply?: Rule<NoInfer<In>, NoInfer<Out>>['reply'],
): Entry {
  return rule(
    method,
    (input, token, to) => {
      const position = token.checkPosition(to)
      request?.(input, token, position)
    },
    reply,
  )
}

export const RULES: ReadonlyMap<string, Rule<unknown, unknown>> = new Map([
  rule(
    HELLO,
    () => undefined,
    (welcome, { prefixes }) => ({ ...welcome, scope: { prefixes: [...prefixes] } }),
  ),
  keyed(
    LOCATE,
    ({ end }, token, to) => void (end !== undefined && upToEnd({ end }, token, to)),
    (located, token) => {
      const following = located.following && { ranges: token.routesOf(located.following.ranges) }
      return { ...token.hideBounds(located), following }
    },
  ),

  keyed(GET),
  keyed(GET_MANY, ({ keys }, { scope }) => scope.checkKeys(keys)),
  keyed(SCAN, upToEnd),
  keyed(COUNT, upToEnd),
  keyed(AGGREGATE, upToEnd),
  // `rest` weighs keys past the end.
  keyed(ESTIMATE, upToEnd, ({ stretch, cuts, next }, token) => ({
    stretch,
    cuts,
    next: next && token.routesOf([next])[0],
  })),

  keyed(WRITE, write),
  keyed(WRITE_BATCH, write),
  keyed(INCREMENT, (increment, token) => {
    token.scope.checkKeys([increment])
    token.ownTicket(increment)
  }),
  keyed(LOCK_STEP, (step, { scope }) => scope.checkKeys([step])),

  keyed(BEGIN_WATCH, ({ whole, end, lift }, token, to) => {
    token.scope.checkSpan(whole)
    upToEnd({ end }, token, to)
    if (lift) token.scope.checkKeys([lift])
  }),
  keyed(POLL_WATCH, ({ whole, segments }, token, to) => {
    token.scope.checkSpan(whole)
    for (const { hi } of segments) upToEnd({ end: hi }, token, to)
  }),

  // Its range may end between two prefixes.
  keyed(VALIDATE, readWriteSet, (validated, token) => ({ ...validated, reached: token.hide(validated.reached) })),
  keyed(COMMIT, (commit, token) => {
    readWriteSet(commit, token)
    token.ownTicket(commit)
    commit.turn &&= token.ownId(commit.turn)
  }),
  keyed(PREPARE, (prepare, token) => {
    const { part } = prepare
    if (prepare.barrier) throw outOfScope('the whole store, as a backup needs; use one with no prefix')
    readWriteSet(part, token)
    token.scope.checkKeys([part.anchor])
    partsOfCommit({ parts: [part] }, token)
    token.ownTicket(prepare)
    ownId(part, token)
    prepare.turn &&= token.ownId(prepare.turn)
  }),
  keyed(DECIDE, (decide, token) => {
    token.scope.checkKeys([decide.anchor])
    partsOfCommit(decide, token)
    token.ownTicket(decide)
    ownId(decide, token)
  }),
  keyed(ABORT, (abort, token) => {
    partsOfCommit(abort, token)
    ownId(abort, token)
  }),
  keyed(KEEP_ALIVE, ownId),
  keyed(TAKE_TURN, ownId),
  keyed(END_TURN, ownId),

  rule(OPEN_SNAPSHOT, span),
  rule(SCAN_CAPTURED, span),
  rule(AGGREGATE_CAPTURED, span),
  rule(GET_CAPTURED, (get, token) => {
    span(get, token)
    token.scope.checkKeys(get.keys)
  }),
  // Only the holder knows which keys a snapshot has.
  rule(KEEP_SNAPSHOT, (keep, { prefixes }) => void (keep.scope = { prefixes: [...prefixes] })),

  rule(
    READ_CATALOG,
    (_, __, to) => atCatalog(to),
    (catalog, token, { name }) => {
      checkIndexNamed(name, catalog, token)
      return token.catalogOf(catalog)
    },
  ),
  rule(
    CHANGE_CATALOG,
    async ({ revision, create, drop }, token, to) => {
      atCatalog(to)
      if (create && !token.reaches(create)) throw outOfScope('all the rows that the index would cover')
      // The change is made only at its revision. So it is enough to judge it there, and a later one cannot be judged.
      const catalog = await token.catalogs.fetch()
      if (!(revision <= catalog.revision)) throw malformed('a change of the catalog names a revision that was read')
      for (const name of [create?.name, drop]) checkIndexNamed(name, catalog, token)
    },
    ({ isDone, catalog }, token) => ({ isDone, catalog: token.catalogOf(catalog) }),
  ),
  rule(SCAN_ENTRIES, async ({ id, end }, token, to) => {
    const known = token.catalogs.known()
    const index = (id <= known.version ? known : await token.catalogs.fetch()).indexes.find((each) => each.id === id)
    if (!index) throw new RangewaveError('REFUSED', 'the index has been dropped, or is being built again')
    const entries = entrySpan(id)
    if (!token.reaches(index) || !to || !covers(entries, to) || end < entries.lo || end > entries.hi)
      throw outOfScope(`all the rows of index ${index.name}`)
  }),
  keyed(JUDGE_POSTINGS, ({ postings, commit }, { scope }) => {
    if (commit !== undefined) throw outOfScope("a commit's prepared writes")
    scope.checkKeys(postings)
  }),
])

function span(input: Span, { scope }: Confinement): void {
  scope.checkSpan(input)
}

function upToEnd(input: { end: Key }, { scope }: Confinement, to: Position): void {
  scope.checkSpan(spanAhead(input, to))
}

function write(input: Write, token: Confinement): void {
  token.scope.checkKeys(unpackMutations(input.mutations))
  token.ownTicket(input)
}

function readWriteSet(input: { rwSet: PackedReadWriteSet }, { scope }: Confinement): void {
  const rwSet = unpackRwSet(input.rwSet)
  scope.checkKeys(keysOf(rwSet))
  for (const each of rwSet.spans) scope.checkSpan(each)
}

/** A part may pass over the keys between two prefixes, where it reads, writes and locks nothing. */
function partsOfCommit({ parts }: { parts: readonly Span[] }, { scope }: Confinement): void {
  scope.checkKeys(parts.map(({ lo }) => lo))
  const end = scope.spans.at(-1)?.hi ?? START
  if (parts.some(({ hi }) => hi > end)) throw outOfScope('all the keys that the commit names')
}

function ownId(input: { id: string }, token: Confinement): void {
  input.id = token.ownId(input.id)
}

function atCatalog(to: Position | undefined): void {
  if (to?.key !== START) throw outOfScope('a key that the call names; the catalog is with the lowest key')
}

function checkIndexNamed(name: string | undefined, { indexes }: Catalog, token: Confinement): void {
  if (indexes.some((index) => index.name === name && isListed(index) && !token.reaches(index)))
    throw outOfScope(`all the rows of index ${name}`)
}
