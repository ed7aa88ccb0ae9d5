import { fileURLToPath } from 'node:url'
import type { Release } from '../releases/releases.js'

/** The fixtures come from the released commits: see test/upgrade/fixtures.upgrade.ts. */
export function fixturePath({ version }: Release, file: string): string {
  return fileURLToPath(new URL(`fixtures/${version}/${file}`, import.meta.url))
}
