#include "chunk/key_wrap.h"

#include <argon2.h>
#include <fmt/core.h>

#include "base/bytes.h"
#include "base/formats.h"
#include "chunk/cipher.h"

namespace hither::chunk {
namespace {

constexpr std::uint8_t kVersion = formats::kWrappedKey;
constexpr std::size_t kMemoryOffset = 1;
constexpr std::size_t kPassesOffset = 5;
constexpr std::size_t kLanesOffset = 9;
constexpr std::size_t kSaltOffset = 13;
constexpr std::size_t kSaltSize = 16;
constexpr std::size_t kHeaderSize = kSaltOffset + kSaltSize;

constexpr WrapCost kHighestCost{.memory_kib = 1024 * 1024, .passes = 16, .lanes = 16};
constexpr std::uint32_t kLeastKibPerLane = 8;

Failure unusable() {
  return fail(EBADMSG,
              "the volume's stored key is damaged, or needs a newer release of Hither; upgrade Hither, or "
              "restore the volume from a backup");
}

bool is_bearable(const WrapCost& cost) {
  return cost.passes >= 1 && cost.passes <= kHighestCost.passes && cost.lanes >= 1 &&
         cost.lanes <= kHighestCost.lanes && cost.memory_kib >= kLeastKibPerLane * cost.lanes &&
         cost.memory_kib <= kHighestCost.memory_kib;
}

Result<Secret> stretch(const Secret& passphrase, std::string_view header) {
  const WrapCost cost{.memory_kib = read_big_endian<std::uint32_t>(header.substr(kMemoryOffset)),
                      .passes = read_big_endian<std::uint32_t>(header.substr(kPassesOffset)),
                      .lanes = read_big_endian<std::uint32_t>(header.substr(kLanesOffset))};
  if (read_big_endian<std::uint8_t>(header) != kVersion || !is_bearable(cost)) {
    return unusable();
  }
  if (passphrase.view().empty()) {
    return fail(EINVAL, "the passphrase is empty; give one that is not");
  }
  Secret stretched(Key::kSize);
  const int outcome = argon2id_hash_raw(cost.passes, cost.memory_kib, cost.lanes, passphrase.view().data(),
                                        passphrase.view().size(), &header[kSaltOffset], kSaltSize,
                                        stretched.room().data(), Key::kSize);
  if (outcome != ARGON2_OK) {
    return fail(ENOMEM, fmt::format("cannot work on the passphrase ({}); free {} MiB of memory and try again",
                                    argon2_error_message(outcome), cost.memory_kib / kKiB));
  }
  return stretched;
}

}  // namespace

Result<std::string> wrap_key(const Key& key, const Secret& passphrase, const WrapCost& cost) {
  std::string header;
  append_big_endian(header, kVersion);
  append_big_endian(header, cost.memory_kib);
  append_big_endian(header, cost.passes);
  append_big_endian(header, cost.lanes);
  header += random_bytes(kSaltSize);
  HITHER_ASSIGN(const Secret stretched, stretch(passphrase, header));
  std::string wrapped = header;
  Cipher(stretched).seal(key.root().view(), header, wrapped);
  return wrapped;
}

Result<Key> unwrap_key(std::string_view wrapped, const Secret& passphrase) {
  if (wrapped.size() != kHeaderSize + Key::kSize + Cipher::kOverhead) {
    return unusable();
  }
  const std::string_view header = wrapped.substr(0, kHeaderSize);
  HITHER_ASSIGN(const Secret stretched, stretch(passphrase, header));
  Secret root(Key::kSize);
  if (!Cipher(stretched).open(wrapped.substr(kHeaderSize), header, root.room())) {
    return fail(EKEYREJECTED, "the passphrase is wrong");
  }
  return Key(std::move(root));
}

}  // namespace hither::chunk
