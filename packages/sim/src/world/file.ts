/** A file's bytes. The zeros at its end take no memory, since a large world has thousands of preallocated files. */
export class SimFile {
  private bytes = Buffer.alloc(0)

  constructor(public size: number) {}

  static of(bytes: Uint8Array): SimFile {
    const file = new SimFile(0)
    file.write(0, bytes)
    return file
  }

  read(): Buffer {
    const copy = Buffer.alloc(this.size)
    this.bytes.copy(copy)
    return copy
  }

  write(offset: number, bytes: Uint8Array): void {
    const end = offset + bytes.length
    if (end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], 2 * end)
    this.bytes.set(bytes, offset)
    this.size = Math.max(this.size, end)
  }
}
