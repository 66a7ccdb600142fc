#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"
#include "chunk/key.h"

/// A volume's key, sealed under a passphrase so that the server can keep it. See docs/formats/chunks.md.
namespace hither::chunk {

/// What Argon2id spends on each guess. The defaults are RFC 9106's second recommendation.
struct WrapCost {
  std::uint32_t memory_kib = 64 * 1024;
  std::uint32_t passes = 3;
  std::uint32_t lanes = 4;
};

/// EINVAL for an empty passphrase.
Result<std::string> wrap_key(const Key& key, const Secret& passphrase, const WrapCost& cost = {});

/// EKEYREJECTED if the passphrase is wrong. `wrapped` is untrusted: EBADMSG if it is malformed, or asks for
/// more than 1 GiB, 16 passes or 16 lanes.
Result<Key> unwrap_key(std::string_view wrapped, const Secret& passphrase);

}  // namespace hither::chunk
