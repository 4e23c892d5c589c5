# The functions of string.h. Written in Rust, their loops would be compiled into calls of themselves.
#
# A copy reads up to 32 bytes at each end before it writes any, so the two may overlap. `rep movsb` is the
# fastest way to copy a page, but takes long to start.
.pushsection .text.pagecap_libc, "ax"
.macro pagecap_function name
    .globl \name
    .hidden \name
    .type \name, @function
    \name:
.endm

.p2align 5
pagecap_function memcpy
pagecap_function memmove
    mov rax, rdi
    cmp rdx, 16
    jb 5f
    movups xmm0, [rsi]
    movups xmm1, [rsi + rdx - 16]
    cmp rdx, 32
    jbe 4f
    movups xmm2, [rsi + 16]
    movups xmm3, [rsi + rdx - 32]
    cmp rdx, 64
    jbe 3f
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    jb 9f
    neg rcx
    cmp rcx, 64
    jb 2f
    cmp rdx, 1024
    jb 2f
    mov rcx, rdx
    rep movsb
    ret
2:  mov ecx, 32
    lea r8, [rdx - 32]
22: movups xmm4, [rsi + rcx]
    movups xmm5, [rsi + rcx + 16]
    movups [rdi + rcx], xmm4
    movups [rdi + rcx + 16], xmm5
    add rcx, 32
    cmp rcx, r8
    jb 22b
3:  movups [rdi + 16], xmm2
    movups [rdi + rdx - 32], xmm3
4:  movups [rdi], xmm0
    movups [rdi + rdx - 16], xmm1
    ret
5:  cmp edx, 8
    jb 6f
    mov rcx, [rsi]
    mov rsi, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + rdx - 8], rsi
    ret
6:  cmp edx, 4
    jb 7f
    mov ecx, [rsi]
    mov esi, [rsi + rdx - 4]
    mov [rdi], ecx
    mov [rdi + rdx - 4], esi
    ret
7:  test edx, edx
    jz 8f
    mov r8d, edx
    shr r8d, 1
    movzx ecx, byte ptr [rsi]
    movzx r9d, byte ptr [rsi + r8]
    movzx esi, byte ptr [rsi + rdx - 1]
    mov [rdi], cl
    mov [rdi + r8], r9b
    mov [rdi + rdx - 1], sil
8:  ret
9:  lea rcx, [rdx - 64]
29: movups xmm4, [rsi + rcx]
    movups xmm5, [rsi + rcx + 16]
    movups [rdi + rcx], xmm4
    movups [rdi + rcx + 16], xmm5
    sub rcx, 32
    ja 29b
    jmp 3b

.p2align 5
pagecap_function memset
    movzx eax, sil
    cmp rdx, 16
    jb 3f
    cmp rdx, 1024
    jae 5f
    imul eax, eax, 0x01010101
    movd xmm0, eax
    pshufd xmm0, xmm0, 0
    sub rdx, 16
2:  movups [rdi + rdx], xmm0
    sub rdx, 16
    ja 2b
    movups [rdi], xmm0
    mov rax, rdi
    ret
3:  sub rdx, 1
    jb 4f
    mov [rdi + rdx], al
    jmp 3b
4:  mov rax, rdi
    ret
5:  mov rcx, rdx
    mov rdx, rdi
    rep stosb
    mov rax, rdx
    ret

.p2align 5
pagecap_function memcmp
pagecap_function bcmp
    xor ecx, ecx
2:  lea r8, [rcx + 16]
    cmp r8, rdx
    ja 3f
    movups xmm0, [rdi + rcx]
    movups xmm1, [rsi + rcx]
    pcmpeqb xmm0, xmm1
    pmovmskb eax, xmm0
    cmp eax, 0xffff
    cmove rcx, r8
    je 2b
3:  xor eax, eax
    cmp rcx, rdx
    jae 4f
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz 3b
4:  ret

.p2align 5
pagecap_function strlen
    mov ecx, edi
    mov rax, rdi
    and rax, -16
    and ecx, 15
    pxor xmm1, xmm1
    movdqa xmm0, [rax]
    pcmpeqb xmm0, xmm1
    pmovmskb edx, xmm0
    shr edx, cl
    shl edx, cl
2:  test edx, edx
    jnz 3f
    add rax, 16
    movdqa xmm0, [rax]
    pcmpeqb xmm0, xmm1
    pmovmskb edx, xmm0
    jmp 2b
3:  bsf edx, edx
    add rax, rdx
    sub rax, rdi
    ret

.purgem pagecap_function
.popsection
