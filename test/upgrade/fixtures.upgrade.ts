import { expect, test } from 'vitest'
import { buildRelease } from '../releases/build-release.js'
import { RELEASES } from '../releases/releases.js'
import { fixturePath } from '../surface/fixture-path.js'
import { printSchemas } from '../surface/schemas.js'
import { KINDS, observeSurface } from '../surface/surface.js'

// This keeps a fixture from being edited to let a removal pass.
// `npm run test:upgrade -- fixtures --update` writes the fixtures of a new release.
test.for(RELEASES)('the surface fixtures of $version are what that release shows', async (release) => {
  const released = buildRelease(release)
  const surface = await observeSurface(released)
  for (const kind of KINDS) {
    await expect(`${surface[kind].join('\n')}\n`).toMatchFileSnapshot(fixturePath(release, `${kind}.txt`))
  }
  await expect(printSchemas(released)).toMatchFileSnapshot(fixturePath(release, 'schemas.json'))
})
