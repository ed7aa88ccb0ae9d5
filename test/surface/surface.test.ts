import { readFileSync } from 'node:fs'
import { beforeAll, describe, expect, test } from 'vitest'
import { CURRENT } from '../releases/build.js'
import { RELEASES } from '../releases/releases.js'
import { fixturePath } from './fixture-path.js'
import { KINDS, observeSurface, type Surface } from './surface.js'

let surface: Surface
beforeAll(async () => void (surface = await observeSurface(CURRENT)))

describe.for(RELEASES)('the surface of $version', (release) => {
  test.for(KINDS)('keeps all of its %s', (kind) => {
    const released = readFileSync(fixturePath(release, `${kind}.txt`), 'utf8')
      .trimEnd()
      .split(/\r?\n/)
    expect(
      released.filter((fact) => !surface[kind].includes(fact)),
      'released facts that no longer hold',
    ).toEqual([])
  })
})
