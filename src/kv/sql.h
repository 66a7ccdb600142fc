#pragma once

namespace hither::kv {

/// SQL that is fixed at compile time, so that its address can name its prepared statement.
class Sql {
 public:
  consteval Sql(const char* text) : text_(text) {}

  [[nodiscard]] const char* text() const { return text_; }

 private:
  const char* text_;
};

}  // namespace hither::kv
