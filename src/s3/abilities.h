#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "s3/client.h"

namespace hither::s3 {

/// Which signed header makes a store hold a presigned upload to its SHA-256. Content-MD5 would do so
/// everywhere, but whoever uploads can make two contents with one MD5.
enum class Binding : std::uint8_t { kNone, kPayloadHash, kChecksum };

/// Where stores differ.
struct Abilities {
  bool takes_conditions = true;  ///< Whether a PUT may carry If-None-Match.
  Binding binding = Binding::kNone;

  /// For a PUT that is to replace nothing.
  [[nodiscard]] Headers conditions() const;
};

/// A PUT, without its body, that can store only one content. The binding may not be kNone.
[[nodiscard]] Request presign_upload(const Client& client, const Abilities& abilities, const std::string& key,
                                     std::uint64_t length, std::string_view sha256,
                                     std::chrono::seconds lifetime);

}  // namespace hither::s3
