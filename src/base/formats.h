#pragma once

#include <cstdint>

/// The version that this release writes of each thing that it stores, and the highest that it reads. See
/// docs/formats. `hither --version` lists them, and tests/compatibility needs a set for each.
namespace hither::formats {

inline constexpr std::uint32_t kServerFolder = 1;
inline constexpr std::uint32_t kBackup = 1;
inline constexpr std::uint32_t kCluster = 1;
inline constexpr std::uint32_t kSqlite = 1;
inline constexpr std::uint32_t kPostgres = 1;
inline constexpr std::uint32_t kVolume = 1;
inline constexpr std::uint32_t kObjects = 1;
inline constexpr std::uint8_t kChunk = 1;
inline constexpr std::uint8_t kWrappedKey = 1;
inline constexpr std::uint32_t kProfile = 1;
inline constexpr std::uint32_t kJournal = 1;

}  // namespace hither::formats
