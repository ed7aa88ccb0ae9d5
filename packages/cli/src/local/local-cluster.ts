import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { inTemporaryFolder } from '../terminal/temporary-folder.js'
import { LocalPeer, type LocalPeerOptions } from './local-peer.js'

const JANITOR_PATH = fileURLToPath(new URL('../../dist/local/janitor.js', import.meta.url))

/**
 * Peer processes on free loopback ports, with their data in one temporary folder.
 * Processes and folder go at `close`, or when this process ends, even by `kill -9`.
 *
 * @example
 * const cluster = await LocalCluster.start(3, { args: ['--policy', 'off'] })
 * const db = await connect({ peers: cluster.addresses })
 * await cluster.peers[0].kill()
 * await cluster.peers[0].start()
 * await cluster.close()
 */
export class LocalCluster {
  readonly peers: LocalPeer[] = []
  readonly folder = inTemporaryFolder((folder) => mkdtempSync(join(folder, 'rangewave-')))
  readonly #janitor = spawn(process.execPath, [JANITOR_PATH, this.folder], {
    detached: true, // Out of reach of the Ctrl-C that ends this process.
    stdio: ['pipe', 'ignore', 'ignore'],
  })
  readonly #swept = once(this.#janitor, 'exit')

  /** `options` go to every peer. */
  constructor(private readonly options: LocalPeerOptions = {}) {}

  /** Starts one peer, then the others at once. */
  static async start(size: number, options?: LocalPeerOptions): Promise<LocalCluster> {
    const cluster = new LocalCluster(options)
    try {
      await cluster.add()
      await Promise.all(Array.from({ length: size - 1 }, () => cluster.add()))
      return cluster
    } catch (error) {
      await cluster.close()
      throw error
    }
  }

  /** Of the running peers that have been ready. */
  get addresses(): string[] {
    return this.peers.filter(({ pid, address }) => pid !== undefined && address).map(({ address }) => address)
  }

  /** Starts a peer that joins the running ones, or with none running, founds a cluster. */
  async add(own: LocalPeerOptions = {}): Promise<LocalPeer> {
    const args = [...(this.options.args ?? []), ...(own.args ?? [])]
    const options = { ...this.options, ...own, args, env: { ...this.options.env, ...own.env } }
    const peer = new LocalPeer(join(this.folder, `peer-${this.peers.length + 1}`), options, () => this.#tellJanitor())
    const seeds = this.addresses
    this.peers.push(peer)
    await peer.start(seeds.length > 0 ? ['--join', seeds.join(',')] : [])
    return peer
  }

  /** Kills every peer and removes the folder. */
  async close(): Promise<void> {
    await Promise.all(this.peers.map((peer) => peer.kill()))
    this.#janitor.stdin.end()
    await this.#swept
  }

  #tellJanitor(): void {
    this.#janitor.stdin.write(`${JSON.stringify(this.peers.flatMap(({ pid }) => pid ?? []))}\n`)
  }
}
