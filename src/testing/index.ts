export type { Fault } from './faults.js';
export { type Handler, type HostOptions, type LoggedRequest, serve, type TestHost } from './host.js';
export type { KeyOptions, KeyType } from './keys.js';
export {
  type DelegationOptions,
  type Published,
  type RepositoryOptions,
  type TargetOptions,
  TestRepository,
} from './repository.js';
export type { Spoiling } from './spoil.js';
