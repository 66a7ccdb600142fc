#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

struct pg_result;

/// Values to and from PostgreSQL, all in its binary format. None of it is thread-safe.
namespace hither::kv::postgres {

struct Parameter {
  unsigned type = 0;
  std::optional<std::string> bytes;  ///< Nothing is NULL.
};

/// A number beyond the type becomes its largest.
[[nodiscard]] Parameter bigint(std::uint64_t number);
[[nodiscard]] Parameter bytea(std::optional<std::string> bytes);

/// A positive bigint that nobody else has drawn, and is not the largest.
[[nodiscard]] std::uint64_t unique_number();

/// Builds a parameter of one dimension.
class Array {
 public:
  [[nodiscard]] static Array of_bytea();
  [[nodiscard]] static Array of_bigint();

  /// One element, from two parts.
  void add(std::string_view start, std::string_view rest = {});
  void add(std::uint64_t number);

  [[nodiscard]] Parameter finish() &&;

 private:
  Array(unsigned type, unsigned element_type);

  unsigned type_;
  unsigned element_type_;
  std::uint32_t count_ = 0;
  std::string bytes_;
};

/// The answer to one statement. Owns `result`.
class Rows {
 public:
  explicit Rows(pg_result* result) : result_(result) {}

  [[nodiscard]] std::size_t size() const;
  [[nodiscard]] bool empty() const { return size() == 0; }

  /// Lasts as long as this object.
  [[nodiscard]] std::string_view bytes(std::size_t row, int column) const;

  /// Of an integer or a boolean. NULL is 0.
  [[nodiscard]] std::uint64_t number(std::size_t row, int column) const;

 private:
  struct Clear {
    void operator()(pg_result* result) const;
  };

  std::unique_ptr<pg_result, Clear> result_;
};

}  // namespace hither::kv::postgres
