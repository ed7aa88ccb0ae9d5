export { RangewaveDatastore, type RangewaveDatastoreOptions } from '@rangewave/client/datastore'
