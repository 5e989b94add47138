export type { CheckReport } from './check.js';
export type { RoleInfo, TargetInfo } from './describe.js';
export type { AddOptions } from './inputs.js';
export {
  type DelegateOptions,
  type InitOptions,
  type KeyOptions,
  Publisher,
  type PublisherOptions,
  type RequestReview,
  type Status,
} from './publisher.js';
export type { MirrorOptions, MirrorReport } from './mirror/mirror.js';
export type { Published } from './seal.js';
export type { SettingsOptions } from './settings.js';
