import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { buildRelease } from '../releases/build-release.js'
import { type Build, CURRENT } from '../releases/build.js'
import type { Cluster } from '../releases/cluster.js'
import { RELEASES } from '../releases/releases.js'
import { expectCheckPasses, expectSameRows, expectVersionsRise, storedSettings } from './expectations.js'
import { expectLargeBatchCommits, expectLevelRises } from './large-batches.js'
import { isLoadKey, Load } from './load.js'
import { readWireVersion } from './release-internals.js'
import { startReleasedCluster } from './released-cluster.js'
import { bytes, type Db, readRows } from './rows.js'

/** The ids of the handoffs in which a peer of the release has logged that step. */
function handoffsWith(cluster: Cluster, released: Build, step: 'released' | 'adopted'): string[] {
  const logs = cluster.peers.flatMap(({ runs }) => runs.filter(({ build }) => build === released).map(({ log }) => log))
  const lines = logs.join('\n').matchAll(new RegExp(`"handoff":"([^"]+)","msg":"handoff ${step}"`, 'g'))
  return [...lines].map(([, id]) => id!)
}

/** A handoff of which the release logged only one side had the present code on the other. */
function mixedHandoffs(cluster: Cluster, released: Build): { fromRelease: string[]; toRelease: string[] } {
  const asSource = handoffsWith(cluster, released, 'released')
  const asTarget = handoffsWith(cluster, released, 'adopted')
  return {
    fromRelease: asSource.filter((id) => !asTarget.includes(id)),
    toRelease: asTarget.filter((id) => !asSource.includes(id)),
  }
}

/** The released client knows nothing of indexes, and cannot get past one. Its batch spans ranges. */
async function expectIndexesHold(oldClient: Db, newClient: Db): Promise<void> {
  const user = (key: string, mail: string) => ({
    type: 'put' as const,
    key: bytes(key),
    value: bytes(`{"mail":"${mail}"}`),
  })
  await newClient.createIndex('mail', { prefix: '', fields: ['mail'], unique: true })
  await oldClient.batch([user('\0user', 'a'), user('~user', 'b')])
  const { key, value } = user('\0twin', 'b')
  await expect(oldClient.put(key, value)).rejects.toMatchObject({ code: 'CONDITION_FAILED' })
  await expect(oldClient.batch([user('\0twin', 'c'), user('~twin', 'a')])).rejects.toMatchObject({
    code: 'CONDITION_FAILED',
  })
  const { entries } = await newClient.queryPage('mail')
  expect(entries.map((entry) => Buffer.from(entry.key).toString())).toEqual(['\0user', '~user'])
}

test.for(RELEASES)('a cluster of $version is replaced one peer at a time, under load', async (release) => {
  const released = buildRelease(release)
  const { cluster, db: oldClient, deletedVersions } = await startReleasedCluster(released, 3)
  const peers = [...cluster.peers]
  const marker = JSON.parse(readFileSync(join(peers[0]!.folder, 'rangewave.json'), 'utf8'))
  expect(marker).toMatchObject({ format: release.diskFormat })
  expect(await readWireVersion(released.root)).toBe(release.wireVersion)
  const rows = await readRows(oldClient)
  const status = await oldClient.status()
  expect(status.ranges.filter(({ keys }) => keys > 0)).toHaveLength(3)
  const { nextPageToken: pageToken } = await oldClient.page({ limit: 100 })
  const secondPage = await oldClient.page({ limit: 5, pageToken })

  // The new client holds a token that the release derived.
  const { token } = await released.json<{ token: string }>(['secret', '--token', 'read-write'], cluster.env)
  const newClient = await cluster.connect(CURRENT, token)
  const load = new Load({ 'the released client': oldClient, 'the new client': newClient })
  onTestFinished(() => load.stop())

  async function expectSound(): Promise<void> {
    await load.proveService()
    await expectLargeBatchCommits(oldClient, newClient)
    await expectLargeBatchCommits(newClient, oldClient)
    const [oldPeer, newPeer] = [released, CURRENT].map((build) =>
      cluster.running.findLast(({ run }) => run.build === build),
    )
    // Each build's command asks a peer of the other build, while there is one. They run one at a time, since a dial has
    // only 3 s, which a busy machine can miss when several commands start at once.
    await expectCheckPasses(cluster, released, newPeer)
    await expectCheckPasses(cluster, CURRENT, oldPeer)
    for (const db of [oldClient, newClient]) {
      expect(storedSettings(await db.status())).toEqual(storedSettings(status))
      expectSameRows(await readRows(db, (key) => !isLoadKey(key)), rows)
    }
  }

  // A new peer takes keys from a released one as it joins, and gives them to a released one as it leaves.
  expect(mixedHandoffs(cluster, released)).toEqual({ fromRelease: [], toRelease: [] })
  const visitor = await cluster.add(CURRENT)
  await expectSound()
  expect(mixedHandoffs(cluster, released).fromRelease, 'handoffs from the release').not.toEqual([])
  const { warnings } = await cluster.ask<{ warnings: string[] }>(CURRENT, ['status'], visitor)
  const older = peers.map(({ id }) => expect.stringContaining(`${id} runs an older release`))
  expect(warnings).toEqual(expect.arrayContaining(older))
  expect(warnings.join()).not.toContain(`${visitor.id} runs`)
  await cluster.ask(CURRENT, ['leave'], visitor)
  expect(await visitor.run.exited).toBe(0)
  await expectSound()
  expect(mixedHandoffs(cluster, released).toRelease, 'handoffs to the release').not.toEqual([])

  for (const peer of peers) {
    const { id } = peer
    expect(await peer.stop()).toBe(0)
    // Every range now needs both of the other peers. In the second round, one is released and one is new.
    await load.proveService()
    await peer.start(CURRENT)
    expect(peer.id).toBe(id)
    await expectSound()
  }

  // No released peer is left, so the last stage runs at the new cluster level.
  await expectLevelRises(newClient, oldClient)

  // The upgraded folders take new replicas beside those that the release stored.
  await cluster.add(CURRENT)
  await expectSound()

  expect(await load.verify()).toEqual([])
  expect((await newClient.page({ limit: 5, pageToken })).entries).toEqual(secondPage.entries)
  await expectVersionsRise(newClient, rows, deletedVersions)
  await expectIndexesHold(oldClient, newClient)
  const logLines = cluster.peers.flatMap(({ runs }) => runs.flatMap(({ log }) => log.split('\n')))
  expect(
    logLines.filter((line) => /"level":[56]0/.test(line)),
    'errors in the logs',
  ).toEqual([])
})
