import { timingSafeEqual } from 'node:crypto'
import type { Grant, Role } from '@rangewave/protocol'
import { readClaims } from './claims.js'
import { bothOf, keyOf, readSecretKey, readToken, type Secret } from './credential.js'

/** What the other end has proved. */
export interface Access {
  role: Role
  /** For a scoped token. */
  grant?: Grant | undefined
}

/** What an HTTP bearer may do, if anything. The time taken does not depend on how near a guess is. */
export function accessOfBearer(secret: Secret, presented: string): Access | undefined {
  const text = presented.trim()
  const token = readToken(text)
  const key = token?.key ?? readSecretKey(text)
  const holder = token ?? { role: 'peer' }
  const isFrom = (each: Secret): boolean =>
    key !== undefined &&
    timingSafeEqual(key, keyOf(each, holder)) &&
    (!token || token.clusterKey.equals(each.clusterKey))
  if (!bothOf(secret).some(isFrom)) return undefined
  return token?.claims === undefined ? { role: holder.role } : readClaims(token.claims)
}
