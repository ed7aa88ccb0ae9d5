import type { QueryOptions } from '@rangewave/client'
import { collect } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { codeOf, scenario } from '../cluster/scenario.js'
import { keysOf, putDocs } from './rig.js'

const LONG = 'x'.repeat(250)
const VALUES = [null, false, true, -10, '-2.5', 0, '002272', 2272, '2272.0', 1e9, 'Z', 'a', `${LONG}a`, `${LONG}b`, 'é']
const keyAt = (at: number) => `v/${10 + at}`

test('a field index gives every bound, direction and limit as a sorted list does', () =>
  scenario(2, {}, async (_, db) => {
    await putDocs(db, Object.fromEntries(VALUES.map((v, at) => [keyAt(at), { v }])))
    await db.putMany(['not JSON', '7', '{}', '{"v":{}}'].map((value, at) => ({ key: `v/odd${at}`, value })))
    await db.createIndex('v', { prefix: 'v/', fields: ['v'] })
    const cases: [QueryOptions, number[]][] = [
      [{}, VALUES.map((_, at) => at)],
      [{ eq: [null] }, [0]],
      [{ eq: [true] }, [2]],
      [{ eq: [2272] }, [6, 7, 8]],
      [{ eq: ['002272'] }, [6]],
      [{ eq: ['2272'] }, [7]],
      [{ eq: [`${LONG}b`] }, [13]],
      [{ gte: 0 }, [5, 6, 7, 8, 9]],
      [{ gt: '0', lte: 2272 }, [6, 7, 8]],
      [{ lt: 0 }, [3, 4]],
      [{ gt: -Infinity, lt: 2272 }, [3, 4, 5]],
      [{ lte: 'a' }, [10, 11]],
      [{ gt: `${LONG}a` }, [13, 14]],
      [{ gt: 2272, lt: 'a' }, [9, 10]],
      [{ gt: 5, lt: 1 }, []],
      [{ gt: 'a', lt: 1 }, []],
    ]
    for (const [query, places] of cases) {
      for (const reverse of [false, true]) {
        const due = (reverse ? places.toReversed() : places).map(keyAt)
        for (const limit of [0, 1, 2, Infinity])
          expect(await keysOf(db.query('v', { ...query, reverse, limit })), JSON.stringify(query)).toEqual(
            due.slice(0, limit),
          )
      }
    }
  }))

test('several fields, arrays and pages give each row once', () =>
  scenario(2, {}, async (cluster, db) => {
    const longKey = `p/${'k'.repeat(4000)}`
    await putDocs(db, {
      'p/1': { land: 'GR', at: { lat: [39, 37, 38] } },
      'p/2': { land: 'GR', at: { lat: '37.5' } },
      'p/3': { land: 'GR' },
      'p/4': { land: 'GRE', at: { lat: 38 } },
      [longKey]: { land: 'GR', at: { lat: 38.5 } },
    })
    await db.createIndex('p', { prefix: 'p/', fields: ['land', 'at.lat'] })
    expect(await keysOf(db.query('p', { eq: ['GR'] }))).toEqual(['p/3', 'p/1', 'p/2', longKey])
    for (const [reverse, due] of [
      [false, ['p/2', 'p/1', longKey]],
      [true, ['p/1', longKey, 'p/2']],
    ] as const) {
      let page = await db.queryPage('p', { eq: ['GR'], gt: 37, reverse, limit: 1 })
      const found = [...page.entries]
      expect(await codeOf(db.queryPage('p', { eq: ['FR'], pageToken: page.nextPageToken }))).toBe('INVALID_ARGUMENT')
      expect(await codeOf(db.page({ pageToken: page.nextPageToken }))).toBe('INVALID_ARGUMENT')
      while (page.nextPageToken) {
        page = await (await cluster.client()).queryPage('p', { pageToken: page.nextPageToken, limit: 1 })
        found.push(...page.entries)
      }
      expect(found.map(({ key }) => key)).toEqual(due)
    }
  }))

test('a search takes words, prefixes, fields, OR and scripts without spaces', () =>
  scenario(2, {}, async (_, db) => {
    await putDocs(db, {
      'w/1': { name: 'San José', note: 'capital' },
      'w/2': { name: 'São João Jorge', note: ['san', 1548] },
      'w/3': { name: '東京都', note: 'Capital' },
      'w/4': { name: '京都 東京' },
      'w/5': { name: `${LONG}a` },
    })
    await db.createIndex('w', { prefix: 'w/', text: ['name', 'note'] })
    const cases = {
      JOSE: '1',
      'jo*': '12',
      'san AND jo*': '12',
      'name:san jo*': '1',
      '1548': '2',
      '"note":san': '2',
      'San (José)': '1',
      'capital OR san OR sao': '123',
      'san capital OR 京都': '134',
      東京都: '3',
      京: '34',
      [`${LONG}a`]: '5',
      [`${LONG}b`]: '',
      sa: '',
    }
    for (const [words, due] of Object.entries(cases))
      expect((await keysOf(db.search('w', words))).sort().join('').replaceAll('w/', ''), words).toBe(due)
    expect(await keysOf(db.search('w', 'san OR capital', { limit: 2 }))).toHaveLength(2)
    for (const words of ['', '*', '?!', 'a OR', '*ose', 'nome:san', 'san -jose', 'san NOT jose', 'a (b OR c)'])
      expect(await codeOf(collect(db.search('w', words))), words).toBe('INVALID_ARGUMENT')
  }))

test('bad definitions and queries are refused', () =>
  scenario(1, {}, async (_, db) => {
    await db.createIndex('f', { prefix: '', fields: ['a'] })
    await db.createIndex('t', { prefix: '', text: ['a'] })
    const calls = [
      db.createIndex('a b', { prefix: '', fields: ['a'] }),
      db.createIndex('x', { fields: ['a'] } as never),
      db.createIndex('x', { prefix: '', fields: 'a' as never }),
      db.createIndex('x', { prefix: '', fields: [] }),
      db.createIndex('x', { prefix: '', fields: ['a'], text: ['a'] }),
      db.createIndex('x', { prefix: '', text: ['a'], unique: true }),
      db.createIndex('x', { prefix: '', fields: ['a'], uniq: true } as never),
      collect(db.query('none')),
      collect(db.query('t')),
      collect(db.search('f', 'a')),
      collect(db.query('f', { eq: 'GR' as never })),
      collect(db.query('f', { eq: [undefined as never] })),
      collect(db.query('f', { eq: [1], gt: 2 })),
      collect(db.query('f', { gt: NaN })),
      collect(db.query('f', { prefix: 'a' } as never)),
    ]
    expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'INVALID_ARGUMENT'))
    expect(await codeOf(db.createIndex('f', { prefix: '', fields: ['b'] }))).toBe('REFUSED')
    expect(await db.createIndex('f', { prefix: '', fields: ['a'] })).toEqual((await db.indexes())[0])
  }))
