import type { Contact, Membership } from '@rangewave/protocol'

const CONTACTS_MAX = 8192

/** The last known address of each peer. */
export class AddressBook {
  private readonly contacts = new Map<string, Contact>()

  get(peer: string): Contact | undefined {
    return this.contacts.get(peer)
  }

  all(): Contact[] {
    return [...this.contacts.values()]
  }

  learnMembers({ membership }: { membership: Membership }): void {
    for (const member of membership.members) this.learn(member)
  }

  learn(contact: Contact): void {
    const { peer, address, incarnation, reach } = contact
    const known = this.contacts.get(peer)
    // Those heard of least recently come first, and go first.
    this.contacts.delete(peer)
    this.contacts.set(
      peer,
      known && !isNewer(contact, known) ? known : { peer, address, incarnation, ...(reach && { reach }) },
    )
    for (const oldest of this.contacts.keys()) {
      if (this.contacts.size <= CONTACTS_MAX) break
      this.contacts.delete(oldest)
    }
  }
}

/** A range's members are listed without their reach. */
function isNewer(contact: Contact, known: Contact): boolean {
  return (
    (contact.incarnation - known.incarnation || (contact.reach?.revision ?? -1) - (known.reach?.revision ?? -1)) > 0
  )
}
