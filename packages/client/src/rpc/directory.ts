import type { Contact } from '@rangewave/protocol'

const CONTACTS_MAX = 8192

/** The last known address of each peer. */
export class Directory {
  private readonly contacts = new Map<string, Contact>()

  get(peer: string): Contact | undefined {
    return this.contacts.get(peer)
  }

  all(): Contact[] {
    return [...this.contacts.values()]
  }

  learn({ peer, address, incarnation }: Contact): void {
    const known = this.contacts.get(peer)
    // Those heard of least recently come first, and go first.
    this.contacts.delete(peer)
    this.contacts.set(peer, known && known.incarnation >= incarnation ? known : { peer, address, incarnation })
    for (const oldest of this.contacts.keys()) {
      if (this.contacts.size <= CONTACTS_MAX) break
      this.contacts.delete(oldest)
    }
  }
}
