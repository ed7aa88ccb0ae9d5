export { RangewaveKeyv, type RangewaveKeyvOptions } from '@rangewave/client/keyv'
