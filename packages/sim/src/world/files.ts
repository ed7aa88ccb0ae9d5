import { DamageError, type Files, invariant, type Random } from '@rangewave/protocol'
import { SimFile } from './file.js'

const SECTOR_BYTES = 512

/** The disk's side of an operation on a file. */
export interface DiskOperations {
  read(): Promise<void>
  /** Takes a sync's time, and then calls `apply`. A crash meanwhile may call `tear` in its place. */
  sync(apply: () => void, tear?: () => void): Promise<void>
}

/** One process's handle on its machine's plain files. */
export class SimFiles implements Files {
  private isWriting = false

  constructor(
    private readonly files: Map<string, SimFile>,
    private readonly disk: DiskOperations,
    private readonly random: Random,
  ) {}

  async list(folder: string): Promise<string[]> {
    await this.disk.read()
    return [...this.files.keys()].filter((name) => name.startsWith(`${folder}/`))
  }

  async read(name: string): Promise<Uint8Array | undefined> {
    await this.disk.read()
    return this.files.get(name)?.read()
  }

  replace(name: string, bytes: Uint8Array): Promise<void> {
    const file = SimFile.of(bytes)
    return this.disk.sync(() => this.files.set(name, file))
  }

  allocate(name: string, bytes: number): Promise<void> {
    return this.disk.sync(() => this.files.set(name, new SimFile(bytes)))
  }

  async write(name: string, offset: number, bytes: Uint8Array): Promise<void> {
    const file = this.files.get(name)
    if (!file) throw new DamageError(`${name} is missing`)
    invariant(!this.isWriting, 'files take one write at a time')
    const tear = (): void => {
      const keepChance = Math.min(1, 1.5 * this.random())
      for (let start = 0, end; start < bytes.length; start = end) {
        end = start + SECTOR_BYTES - ((offset + start) % SECTOR_BYTES)
        if (this.random() < keepChance) file.write(offset + start, bytes.subarray(start, end))
      }
    }
    this.isWriting = true
    await this.disk.sync(() => file.write(offset, bytes), tear)
    this.isWriting = false
  }

  async remove(name: string): Promise<void> {
    await this.disk.read()
    this.files.delete(name)
  }
}
