export type { CheckReport } from './upkeep/check.js';
export type { RoleInfo, TargetInfo } from './upkeep/describe.js';
export type { AddOptions } from './asked/from-files.js';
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
export type { Published } from './signing/publish-proposal.js';
export type { SettingsOptions } from './storage/settings.js';
