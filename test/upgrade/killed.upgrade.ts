import { describe, expect, test } from 'vitest'
import { buildRelease } from '../releases/build-release.js'
import { CURRENT } from '../releases/build.js'
import type { Cluster } from '../releases/cluster.js'
import { RELEASES } from '../releases/releases.js'
import { expectCheckPasses, expectSameRows, expectVersionsRise, storedSettings } from './expectations.js'
import { holdBack, killPointPreload, killWhenReached } from './kill-point.js'
import { startReleasedCluster } from './released-cluster.js'
import { bytes, type Db, digestOf, hex, readRows, ROW_COUNT, rowKey } from './rows.js'

/** With no seeds and no settings, the peers have only their folders to go by. */
async function reopen(cluster: Cluster): Promise<Db> {
  await Promise.all(cluster.peers.map((peer) => peer.start(CURRENT)))
  return cluster.connect(CURRENT)
}

/** The source has released two pieces in both. In the first, the rows of the second piece are only in its outbox. */
const HANDOFF_POINTS = [
  { name: 'before the target adopts a piece', pattern: { type: 'adopt', sequence: 2 }, adopted: 1 },
  { name: 'after the target adopts a piece', pattern: { type: 'release', sequence: 2 }, adopted: 2 },
]

describe.for(RELEASES)('folders that $version left', (release) => {
  test.for(HANDOFF_POINTS)('in mid-handoff, $name, open and finish it', async ({ pattern, adopted }) => {
    const released = buildRelease(release)
    const {
      cluster,
      db: oldClient,
      deletedVersions,
    } = await startReleasedCluster(released, 2, killPointPreload(released))
    const rows = await readRows(oldClient)
    const before = await oldClient.status()

    await holdBack(cluster, [pattern])
    const seeds = ['--join', cluster.addresses.join(',')]
    const joiner = await cluster.newPeer()
    const joining = joiner.start(released, { args: seeds, preload: killPointPreload(released, [pattern]) })
    const [{ ranges, unappliedCommands }] = await Promise.all([
      killWhenReached(cluster, released),
      expect(joining).rejects.toThrow('did not get ready'),
    ])
    const source = ranges.find((range) => range.source)
    const target = ranges.find((range) => range.target)
    expect(source).toMatchObject({ source: { pieces: 2 }, outboxRows: 500 })
    expect(target).toMatchObject({ target: { handoff: source!.source!.handoff, pieces: adopted } })
    expect(unappliedCommands).toEqual(expect.arrayContaining(['begin', 'reserve', 'release', 'adopt']))

    const db = await reopen(cluster)
    expectSameRows(await readRows(db), rows)
    await expectCheckPasses(cluster)
    const after = await db.status()
    expect(storedSettings(after)).toEqual(storedSettings(before))
    expect(after.ranges.find(({ id }) => id === target!.range)?.keys, 'keys in the target').toBeGreaterThan(2 * 500)
    expectSameRows(await readRows(db), rows)
    await expectVersionsRise(db, rows, deletedVersions)
  })

  test('in mid-commit open, finish the decided commit and drop the undecided one', async () => {
    const released = buildRelease(release)
    const {
      cluster,
      db: oldClient,
      deletedVersions,
    } = await startReleasedCluster(released, 3, killPointPreload(released))
    const rows = await readRows(oldClient)
    const ids = cluster.peers.map(({ id }) => id)
    /** Each commit has keys in the first range and in the last. Its lowest key is its anchor. */
    const keysAt = (offset: number) => ({
      anchor: rowKey(offset),
      changed: rowKey(ROW_COUNT - offset),
      deleted: rowKey(ROW_COUNT - offset + 1),
    })
    const [decided, undecided] = [keysAt(100), keysAt(200)]
    const commit = ({ anchor, changed, deleted }: typeof decided): Promise<void> =>
      oldClient.transaction(async (tx) => {
        await tx.get(changed)
        for (const key of [anchor, changed]) tx.put(key, bytes('committed'))
        tx.del(deleted)
      })

    await holdBack(cluster, [{ type: 'decide', anchor: undecided.anchor }, { type: 'resolve' }, { type: 'abort' }])
    const plainWrite = await oldClient.put(rowKey(300), bytes('logged'))
    await commit(decided)
    const [{ ranges, unappliedCommands }] = await Promise.all([
      killWhenReached(cluster, released),
      expect(commit(undecided)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' }),
    ])
    const preparedIn = ({ anchor }: typeof decided) => ranges.filter((range) => range.preparedAnchors.includes(anchor))
    expect(ranges.flatMap(({ decisions }) => decisions)).toEqual(
      expect.arrayContaining([
        { anchor: decided.anchor, committed: true },
        { anchor: undecided.anchor, committed: false },
      ]),
    )
    expect(preparedIn(decided), 'ranges that have yet to apply the decided commit').toHaveLength(1)
    expect(preparedIn(undecided), 'ranges that the undecided commit has locked').toHaveLength(2)
    expect(unappliedCommands).toEqual(expect.arrayContaining(['write', 'prepare', 'decide']))

    const db = await reopen(cluster)
    expect(cluster.peers.map(({ id }) => id)).toEqual(ids)
    const found = await readRows(db)
    const expected = new Map(rows).set(hex(rowKey(300)), { digest: digestOf('logged'), version: plainWrite.version })
    expected.delete(hex(decided.deleted))
    for (const key of [decided.anchor, decided.changed].map(hex)) {
      const version = found.get(key)?.version ?? 0
      expect(version).toBeGreaterThan(rows.get(key)!.version)
      expected.set(key, { digest: digestOf('committed'), version })
    }
    expectSameRows(found, expected)

    // No lock is left.
    const keys = [decided, undecided].flatMap((each) => Object.values(each))
    await db.batch(keys.map((key) => ({ type: 'put', key, value: bytes('free') })))
    await expectVersionsRise(db, rows, deletedVersions)
    await expectCheckPasses(cluster)
  })
})
