// The functions of string.h. Written in Rust, their loops would be compiled into calls of themselves.
.pushsection .text.pagecap_libc, "ax"
.macro pagecap_function name
    .globl \name
    .hidden \name
    .type \name, @function
    \name:
.endm

// Each step reads before it writes, and they go backwards if the target starts inside the source.
.p2align 5
pagecap_function memcpy
pagecap_function memmove
    sub x3, x0, x1
    cmp x3, x2
    b.lo 5f
    mov x3, x0
1:  cmp x2, #64
    b.lo 2f
    ldp q2, q3, [x1, #32]
    ldp q0, q1, [x1], #64
    stp q2, q3, [x3, #32]
    stp q0, q1, [x3], #64
    sub x2, x2, #64
    b 1b
2:  cmp x2, #8
    b.lo 3f
    ldr x4, [x1], #8
    str x4, [x3], #8
    sub x2, x2, #8
    b 2b
3:  cbz x2, 4f
    ldrb w4, [x1], #1
    strb w4, [x3], #1
    sub x2, x2, #1
    b 3b
4:  ret
5:  cmp x2, #16
    b.lo 6f
    sub x2, x2, #16
    ldr q0, [x1, x2]
    str q0, [x0, x2]
    b 5b
6:  cbz x2, 4b
    sub x2, x2, #1
    ldrb w4, [x1, x2]
    strb w4, [x0, x2]
    b 6b

pagecap_function memset
    dup v0.16b, w1
    mov x3, x0
1:  cmp x2, #32
    b.lo 2f
    stp q0, q0, [x3], #32
    sub x2, x2, #32
    b 1b
2:  cbz x2, 3f
    strb w1, [x3], #1
    sub x2, x2, #1
    b 2b
3:  ret

// Whole words are compared until two differ, and then their bytes.
pagecap_function memcmp
pagecap_function bcmp
    mov x3, #0
1:  add x6, x3, #8
    cmp x6, x2
    b.hi 2f
    ldr x4, [x0, x3]
    ldr x5, [x1, x3]
    cmp x4, x5
    b.ne 2f
    mov x3, x6
    b 1b
2:  mov w4, #0
    cmp x3, x2
    b.eq 3f
    ldrb w4, [x0, x3]
    ldrb w5, [x1, x3]
    add x3, x3, #1
    subs w4, w4, w5
    b.eq 2b
3:  mov w0, w4
    ret

pagecap_function strlen
    mov x1, x0
1:  ldrb w2, [x1], #1
    cbnz w2, 1b
    sub x0, x1, x0
    sub x0, x0, #1
    ret

.purgem pagecap_function
.popsection
