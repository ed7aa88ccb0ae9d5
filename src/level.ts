export { RangewaveLevel, type RangewaveLevelOptions } from '@rangewave/client/level'
