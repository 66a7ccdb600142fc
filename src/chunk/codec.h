#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "chunk/compression.h"

/// The compression libraries behind one pair of calls, for one frame at a time. Thread-safe.
namespace hither::chunk {

/// The compressed bytes, valid until this thread's next call. Nothing unless they save over a sixteenth.
std::optional<std::string_view> compress(Compression compression, std::string_view plain);

/// Whether `packed`, which is untrusted, expands to exactly fill `plain`.
[[nodiscard]] bool expand(Compression compression, std::string_view packed, std::span<char> plain);

}  // namespace hither::chunk
