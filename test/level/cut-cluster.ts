import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { vi } from 'vitest'
import { connect, type Peer, startPeer } from '../../src/index.js'

/** Real peers, with three copies, whose ranges meet at `cuts`. */
export async function startCutCluster(cuts: string[]) {
  const folder = await mkdtemp(join(tmpdir(), 'rangewave-level-'))
  const peers: Peer[] = []
  const add = async () => {
    const [data, seeds] = [join(folder, `${peers.length}`), peers.map(({ address }) => address)]
    peers.push(await startPeer({ data, listen: '127.0.0.1:0', join: seeds, policy: 'off', logLevel: 'error' }))
  }
  await add()
  const db = await connect({ peers: peers[0]!.address })
  const ranges = async () => (await db.status()).ranges

  // A join halves the largest range by bytes. The first range stays the largest, and has one other row to give.
  await db.put('\0', 'x'.repeat(600_000))
  for (const cut of cuts.toSorted().reverse()) {
    await db.put(cut, 'x'.repeat(400_000))
    await add()
    await vi.waitUntil(async () => {
      const all = await ranges()
      return (
        all.length === peers.length && all.every(({ moving, replicas }) => !moving && replicas.length === peers.length)
      )
    }, 60_000)
  }
  await db.deleteRange({ unbounded: true })

  return {
    db,
    addresses: peers.map(({ address }) => address),
    boundaries: async () => (await ranges()).slice(1).map(({ lo }) => Buffer.from(lo, 'hex').toString()),
    async close() {
      await db.close()
      await Promise.all(peers.map((peer) => peer.stop()))
      await rm(folder, { recursive: true })
    },
  }
}
