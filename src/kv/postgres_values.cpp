#include "kv/postgres_values.h"

#include <libpq-fe.h>

#include <algorithm>
#include <limits>

#include "base/bytes.h"

namespace hither::kv::postgres {
namespace {

constexpr unsigned kByteaType = 17;
constexpr unsigned kBigintType = 20;
constexpr unsigned kByteaArrayType = 1001;
constexpr unsigned kBigintArrayType = 1016;

constexpr std::size_t kArrayHeaderSize = 20;
constexpr std::uint64_t kLargest = std::numeric_limits<std::int64_t>::max();

std::string encode(std::uint64_t number) {
  std::string bytes;
  append_big_endian(bytes, std::min(number, kLargest));
  return bytes;
}

}  // namespace

Parameter bigint(std::uint64_t number) { return {.type = kBigintType, .bytes = encode(number)}; }

Parameter bytea(std::optional<std::string> bytes) { return {.type = kByteaType, .bytes = std::move(bytes)}; }

std::uint64_t unique_number() {
  return 1 + read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))) % (kLargest - 1);
}

Array::Array(unsigned type, unsigned element_type)
    : type_(type), element_type_(element_type), bytes_(kArrayHeaderSize, '\0') {}

Array Array::of_bytea() { return {kByteaArrayType, kByteaType}; }

Array Array::of_bigint() { return {kBigintArrayType, kBigintType}; }

void Array::add(std::string_view start, std::string_view rest) {
  append_big_endian(bytes_, static_cast<std::uint32_t>(start.size() + rest.size()));
  bytes_.append(start).append(rest);
  ++count_;
}

void Array::add(std::uint64_t number) { add(encode(number)); }

Parameter Array::finish() && {
  std::string header;
  // One dimension, no NULLs, the elements' type, the length, and the first index.
  for (const std::uint32_t field : {1U, 0U, element_type_, count_, 1U}) {
    append_big_endian(header, field);
  }
  bytes_.replace(0, kArrayHeaderSize, header);
  return {.type = type_, .bytes = std::move(bytes_)};
}

std::size_t Rows::size() const { return static_cast<std::size_t>(PQntuples(result_.get())); }

std::string_view Rows::bytes(std::size_t row, int column) const {
  const int index = static_cast<int>(row);
  return {PQgetvalue(result_.get(), index, column),
          static_cast<std::size_t>(PQgetlength(result_.get(), index, column))};
}

std::uint64_t Rows::number(std::size_t row, int column) const {
  std::uint64_t number = 0;
  for (const char byte : bytes(row, column)) {
    number = number << 8U | static_cast<unsigned char>(byte);
  }
  return number;
}

void Rows::Clear::operator()(pg_result* result) const { PQclear(result); }

}  // namespace hither::kv::postgres
