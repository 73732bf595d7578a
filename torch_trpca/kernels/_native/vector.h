// Vectors as wide as the instruction set that this file is compiled for.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

// Compilers make poor code for a few operations, for which x86 has instructions.
#if defined(__AVX512F__) && VECTOR_BYTES == 64
#include <immintrin.h>
#define AVX512_INTRINSICS
#elif defined(__AVX2__) && VECTOR_BYTES == 32
#include <immintrin.h>
#define AVX2_INTRINSICS
#endif

using Index = std::ptrdiff_t;
using Flag = std::int8_t;  // an entry of a torch.bool tensor

template <class T, int bytes = VECTOR_BYTES>
struct VectorOf {
  typedef T type __attribute__((vector_size(bytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
// The integer of T's size. A comparison gives a vector of these, each -1 or 0.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class T>
using Mask = Vector<Bits<T>>;

template <class T>
constexpr Index kLanes = VECTOR_BYTES / sizeof(T);
template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class T>
Vector<T> splat(T value) {
  return value - Vector<T>{};
}

template <class T>
Vector<T> load(const T* source) {
  Vector<T> vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

template <class T>
void store(T* target, Vector<T> vector) {
  std::memcpy(target, &vector, sizeof vector);
}

template <class V>
auto sum(V vector) {
  if constexpr (sizeof vector == 2 * sizeof vector[0]) {
    return vector[0] + vector[1];
  } else {
    typename VectorOf<std::decay_t<decltype(vector[0])>, sizeof vector / 2>::type halves[2];
    std::memcpy(halves, &vector, sizeof vector);
    return sum(halves[0] + halves[1]);
  }
}

// These three serve vectors and numbers alike, and keep a NaN in x.
template <class V>
V at_most(V x, V bound) {
  return x > bound ? bound : x;
}

template <class V>
V at_least(V x, V bound) {
  return x < bound ? bound : x;
}

#ifdef AVX2_INTRINSICS
inline Vector<float> at_most(Vector<float> x, Vector<float> bound) {
  return _mm256_min_ps(bound, x);
}
inline Vector<float> at_least(Vector<float> x, Vector<float> bound) {
  return _mm256_max_ps(bound, x);
}
#elif defined(AVX512_INTRINSICS)
// GCC warns of the unmasked forms, which pass it an undefined vector.
inline Vector<float> at_most(Vector<float> x, Vector<float> bound) {
  return _mm512_maskz_min_ps(0xffff, bound, x);
}
inline Vector<float> at_least(Vector<float> x, Vector<float> bound) {
  return _mm512_maskz_max_ps(0xffff, bound, x);
}
#endif

template <class V>
V within(V x, V bound) {
  return at_least(at_most(x, bound), -bound);
}

template <class T>
Vector<T> magnitude(Vector<T> x) {
  return Vector<T>(Mask<T>(x) & std::numeric_limits<Bits<T>>::max());
}

template <class T>
Vector<T> square_root(Vector<T> x) {
  for (Index k = 0; k < kLanes<T>; ++k) x[k] = std::sqrt(x[k]);
  return x;
}

// exp(x) where that is a normal number, as 2^n times a Taylor series on what is left.
template <class T>
inline Vector<T> exponential(Vector<T> x) {
  constexpr int kMantissa = std::numeric_limits<T>::digits - 1, kTerms = sizeof(T) == 4 ? 6 : 12;
  constexpr T kRounder = T(1.5) * T(Bits<T>(1) << kMantissa);
  Vector<T> shifted = x * T(1.4426950408889634) + kRounder;  // its last bits are n
  Vector<T> rest = x - (shifted - kRounder) * T(0.6931471805599453), series = {};
  T coefficient = 1;
  for (int k = 2; k <= kTerms; ++k) coefficient /= k;
#pragma GCC unroll 16
  for (int k = kTerms; k >= 0; coefficient *= k--) series = series * rest + coefficient;
  using Unsigned = Vector<std::make_unsigned_t<Bits<T>>>;
  return series * Vector<T>((Unsigned(shifted) << kMantissa) + Unsigned(splat<T>(1)));
}

template <class T>
Vector<T> exponential_anywhere(Vector<T> x) {
  constexpr T kLimit = sizeof(T) == 4 ? 170 : 1400;
  const Vector<T> root = exponential<T>(within(x, splat(kLimit)) / 2);
  return x == x ? root * root : x;
}

// log(x), as n log 2 plus a series in (m - 1) / (m + 1), for x = 2^n m with m near 1.
template <class T>
Vector<T> logarithm(Vector<T> x) {
  constexpr int kMantissa = std::numeric_limits<T>::digits - 1, kTerms = sizeof(T) == 4 ? 5 : 10;
  const Mask<T> subnormal = x < std::numeric_limits<T>::min(), root = Mask<T>(splat<T>(0.70710678));
  const Mask<T> bits = Mask<T>(magnitude<T>(subnormal ? x * T(0x1p64) : x)) - root;
  const Vector<T> m = Vector<T>((bits & ((Bits<T>(1) << kMantissa) - 1)) + root),
                  z = (m - 1) / (m + 1);
  const Vector<T> n = __builtin_convertvector((bits >> kMantissa) - (subnormal & 64), Vector<T>);
  Vector<T> series = {};
#pragma GCC unroll 16
  for (int k = kTerms - 1; k >= 0; --k) series = series * (z * z) + T(2) / (2 * k + 1);
  const Vector<T> found = x < kInfinity<T> ? n * T(0.6931471805599453) + z * series : x;
  return x > 0 ? found : x == 0 ? splat(-kInfinity<T>) : splat(std::numeric_limits<T>::quiet_NaN());
}

// One vector's place in a row. The last may be `partial`, and reads zeros beyond the row's end.
template <class T, bool partial>
struct Place {
  Index first, count;

  Vector<T> read(const T* row) const {
    if (!partial) return load(row + first);
#ifdef AVX2_INTRINSICS
    return Vector<T>(
        _mm256_maskload_ps(reinterpret_cast<const float*>(row + first), __m256i(where(nullptr))));
#elif defined(AVX512_INTRINSICS)
    return Vector<T>(_mm512_maskz_loadu_ps(words(), row + first));
#else
    Vector<T> vector = {};
    for (Index k = 0; k < count; ++k) vector[k] = row[first + k];
    return vector;
#endif
  }
  void write(T* row, Vector<T> vector) const {
    if (!partial) return store(row + first, vector);
#ifdef AVX512_INTRINSICS
    _mm512_mask_storeu_ps(row + first, words(), __m512(vector));
#else
    std::memcpy(row + first, &vector, count * sizeof(T));
#endif
  }
  // A bit for each four bytes that lie in the row.
  unsigned words() const { return (1u << (count * sizeof(T) / 4)) - 1; }
  // The lanes that lie in the row and, if there are flags, are flagged.
  Mask<T> where(const Flag* flags) const {
    if (flags) return flagged(flags);
    Mask<T> lanes = {};
    for (Index k = 0; k < kLanes<T>; ++k) lanes[k] = k;
    return partial ? lanes < Bits<T>(count) : lanes >= 0;
  }
  Mask<T> flagged(const Flag* flags) const {
#ifdef AVX512_INTRINSICS
    const __m128i loaded = _mm_maskz_loadu_epi8((1u << count) - 1, flags + first);
    const __mmask16 set = _mm_test_epi8_mask(loaded, loaded);
    return Mask<T>(sizeof(T) == 4 ? _mm512_movm_epi32(set) : _mm512_movm_epi64(set));
#endif
    typename VectorOf<Flag, kLanes<T>>::type bytes = {};
    std::memcpy(&bytes, flags + first, partial ? count : kLanes<T>);
#ifdef AVX2_INTRINSICS
    if constexpr (sizeof(T) == 4)
      return Mask<T>(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(std::int64_t(bytes)))) > 0;
#endif
    return __builtin_convertvector(bytes, Mask<T>) != 0;
  }
};

template <class T, class Visit>
inline __attribute__((always_inline)) void each_vector(Index length, Visit visit) {
  Index first = 0;
  for (; first + kLanes<T> <= length; first += kLanes<T>) visit(Place<T, false>{first, kLanes<T>});
  if (first < length) visit(Place<T, true>{first, length - first});
}
