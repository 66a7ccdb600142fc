#pragma once

struct sqlite3_pcache_methods2;  // NOLINT(readability-identifier-naming): SQLite's.

namespace hither::kv::sqlite {

/// A page cache for SQLite whose costs do not grow with its size. SQLite's own visits every page at each
/// commit that has rebalanced a tree, and at each fetch relinks three headers that lie pages apart.
[[nodiscard]] const sqlite3_pcache_methods2& page_cache_methods();

}  // namespace hither::kv::sqlite
