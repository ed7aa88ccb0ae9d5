// All that the upgrade test knows of a release's modules. These are the names of 0.1.0: a release that has others
// needs its own case here.
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

const load = (root, name, file) => import(pathToFileURL(join(root, 'packages', name, 'dist', file)).href)

/**
 * Hooks into the release that runs in this process. A primary never proposes a command for which `holdsBack` is true,
 * and followers log entries without applying them while `followersWait` is true. A slow peer does the same for a time,
 * so the folders are in a state that a crash can leave. Gives a function that waits until all changes are on disk.
 */
export async function intercept(root, { holdsBack, followersWait }) {
  const { Primary } = await load(root, 'node', 'copies/primary.js')
  const { Copy } = await load(root, 'node', 'copies/copy.js')
  const { submit } = Primary.prototype
  const { applyCommitted } = Copy.prototype
  let store
  Primary.prototype.submit = function (command) {
    return holdsBack(command) ? new Promise(() => {}) : submit.call(this, command)
  }
  Copy.prototype.applyCommitted = function () {
    store = this.core.store
    if (this.raft.leader || !followersWait()) applyCommitted.call(this)
  }
  return async () => store?.synced()
}

/** Reads each replica in the folder of a stopped peer, with the release's own decoders. */
export async function readReplicas(root, folder) {
  const { Command, prefixed, RangeContents, readAll, unpackPairs } = await load(root, 'protocol', 'index.js')
  const { openLevelDisk } = await load(root, 'node', 'index.js')
  const { KEYS, contentsPrefix } = await load(root, 'node', 'store/layout.js')
  const { CopyRecord, Journal } = await load(root, 'node', 'copies/journal.js')
  const disk = await openLevelDisk(folder)
  try {
    const replicas = []
    for (const [range, encoded] of await readAll(prefixed(disk, KEYS.copies))) {
      const record = CopyRecord.decode(encoded)
      const contents = await RangeContents.load(prefixed(disk, contentsPrefix(record.space)))
      const { applied, giving, taking } = contents.state
      const outbox = contents.readOutbox()
      const entries = await new Journal(disk, range, record).readEntries()
      const unapplied = entries.slice(applied - record.base.index).flatMap(({ commands }) => commands)
      replicas.push({
        range,
        applied,
        source: giving && { handoff: giving.id, pieces: giving.sequence },
        target: taking && { handoff: taking.id, pieces: taking.sequence },
        outboxRows: outbox ? unpackPairs(outbox.rows).length : 0,
        preparedAnchors: contents.commits.held().map(({ anchor }) => anchor),
        decisions: contents.commits.decisions().map(({ anchor, committed }) => ({ anchor, committed })),
        unappliedCommands: unapplied.map((command) => Command.decode(command).type),
      })
    }
    return replicas
  } finally {
    await disk.close()
  }
}

export async function readWireVersion(root) {
  const { protocolId } = await load(root, 'client', 'libp2p/host.js')
  return parseInt(protocolId('data').split('/').at(-1))
}
