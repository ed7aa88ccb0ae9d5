import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
// @ts-expect-error The build scripts are plain JavaScript.
import { requireLockedVersions } from '../../scripts/bundle/locked-versions.js'
// @ts-expect-error The build scripts are plain JavaScript.
import { formatNotices } from '../../scripts/bundle/notices.js'

const root = fileURLToPath(new URL('../..', import.meta.url))
const read = (path: string) => readFileSync(join(root, path), 'utf8')

const MIT = 'Permission is hereby granted, free of charge'
const APACHE = 'TERMS AND CONDITIONS FOR USE, REPRODUCTION, AND DISTRIBUTION'

describe('licence notices', () => {
  const notices = (fields: object): string => formatNotices([{ name: 'left-pad', version: '1.0.0', ...fields }])

  test('each package in the bundle has one, with the terms in full', () => {
    const [contents, ...entries] = read('THIRD-PARTY-LICENSES.txt').split(/\n+={100}\n+/)
    const titles = entries.map((entry) => entry.split('\n')[0]!)
    expect(contents).toContain(titles.join('\n'))
    expect(titles.map((title) => title.split(' ')[0])).toEqual(
      expect.arrayContaining(['libp2p', '@chainsafe/libp2p-noise', '@libp2p/yamux', '@noble/ciphers']),
    )
    for (const entry of entries) expect(entry.replace(/\s+/g, ' ')).toMatch(new RegExp(`${MIT}|${APACHE}`))
  })

  test("a package's own text and NOTICE are kept, and nothing is added to them", () => {
    const text = notices({ license: 'MIT', licenseText: read('LICENSE'), noticeText: 'Made by Ada' })
    expect(text).toContain(`${read('LICENSE').trim()}\n\nMade by Ada`)
    expect(text).not.toContain('SPDX')
  })

  test.each([null, 'See opensource.org'])(
    'with %j for a text, the declared licences are spelled out',
    (licenseText) => {
      const author = { text: () => 'Ada' }
      const text = notices({ license: 'Apache-2.0 OR MIT', licenseText, author, repository: { url: 'git://pad' } })
      for (const part of [MIT, APACHE, 'Author: Ada', 'Repository: git://pad']) expect(text).toContain(part)
    },
  )

  test.each([null, 'UNLICENSED', 'LicenseRef-Own'])(
    'a package that declares %j and has no text is refused',
    (license) => {
      expect(() => notices({ license })).toThrow(/left-pad 1\.0\.0 .* ships no licence text/)
    },
  )
})

test('a bundled package that differs from the lock file is refused', () => {
  const files = [join(root, 'node_modules/libp2p/dist/src/index.js')]
  const check = (packages: object) => () => requireLockedVersions(files, { packages }, root)
  expect(check(JSON.parse(read('package-lock.json')).packages)).not.toThrow()
  expect(check({ 'node_modules/libp2p': { version: '0.0.1' } })).toThrow('package-lock.json has 0.0.1')
  expect(check({})).toThrow('no such folder')
})
