import { buildRelease } from '../releases/build-release.js'
import { RELEASES } from '../releases/releases.js'

/** Runs before the tests, so that a release that cannot be built is reported once. */
export function setup(): void {
  RELEASES.forEach(buildRelease)
}
