#pragma once

#include <cstdint>
#include <string_view>

namespace hither::chunk {

/// The 64-bit XXH3 of `bytes`. The seed binds them to their place, or chains on an earlier checksum.
/// Finds accidents, not forgeries.
std::uint64_t checksum(std::string_view bytes, std::uint64_t seed);

}  // namespace hither::chunk
