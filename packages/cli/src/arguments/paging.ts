import { Option } from 'commander'
import { wholeNumber } from './options.js'

export interface PagingOptions {
  limit?: number
  pageSize?: number
  pageToken?: string
}

export function limitOption(): Option {
  return new Option('--limit <n>', 'at most this many').argParser(wholeNumber(0))
}

export function pageSizeOption(): Option {
  return new Option('--page-size <n>', 'this many, then a token for the rest')
    .argParser(wholeNumber(1))
    .conflicts('limit')
}
