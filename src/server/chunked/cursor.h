#pragma once

#include <string>

#include "base/ids.h"
#include "kv/store.h"

namespace hither::server {

/// A place in a volume's changes, just before the next one to look at.
struct Cursor {
  std::uint64_t history_id = 0;
  InodeId folder{};
  kv::Version version = 0;
  std::uint64_t part = 0;
  std::uint64_t index = 0;

  static Result<Cursor> parse(std::string_view text);
  [[nodiscard]] std::string text() const;
};

/// ESTALE, with a sentence.
Failure cursor_has_expired();

}  // namespace hither::server
